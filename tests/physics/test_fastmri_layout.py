"""Operators that keep the real and imaginary parts on their last axis."""

from types import SimpleNamespace

import pytest
import torch

import buqo_torch as buqo


def operator(maps):
    def forward(x):
        return torch.view_as_real(torch.fft.fft2(maps * torch.view_as_complex(x.contiguous()), norm="ortho"))

    def adjoint(y):
        images = maps.conj() * torch.fft.ifft2(torch.view_as_complex(y.contiguous()), norm="ortho")
        return torch.view_as_real(images.sum(1, keepdim=True))

    return SimpleNamespace(A=forward, A_adjoint=adjoint)


@pytest.mark.parametrize(("batch", "coils", "paired"), [(1, 1, False), (2, 3, False), (2, 3, True)])
def test_the_refusal_names_the_axis_and_its_remedy_works(batch, coils, paired):
    torch.manual_seed(0)
    theirs, x = operator(torch.randn(coils, 16, 16, dtype=torch.cfloat)), torch.rand(batch, 1, 16, 16)
    y = theirs.A(torch.view_as_real(x + 0j))
    with pytest.raises(buqo.InputError, match="imaginary"):
        buqo.audit(theirs, y, 0.01, torch.view_as_real(x + 0j) if paired else x, [[]] * batch, solver="none")
    wrapped = SimpleNamespace(
        A=lambda x: torch.view_as_complex(theirs.A(torch.view_as_real(x))),
        A_adjoint=lambda y: torch.view_as_complex(theirs.A_adjoint(torch.view_as_real(y))),
    )
    found = buqo.audit(wrapped, torch.view_as_complex(y), 0.01, x, [[]] * batch, solver="none")
    assert not any(item.added or item.erased for item in found)
