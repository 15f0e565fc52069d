"""Checks of a prior that is not ours. Proofs rest on a transform's adjoint, or a potential's convexity."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import lanczos
from buqo_torch.core.tensors import dot, in_precision_of, length, white_noise
from buqo_torch.priors.convex import ConvexPrior
from buqo_torch.priors.norms import L1, L2, L12
from buqo_torch.priors.prior import Prior
from buqo_torch.priors.transform import Dictionary, Gradient, Identity, Transform


def checked_prior(prior: Prior, shape: Sequence[int], device: torch.device, tolerance: float = 1e-5) -> Prior:
    """The prior, ready for images of this shape in either precision. A wrong transform is refused.

    ``tolerance`` is the error that weights stored in float32 explain.
    """
    if isinstance(prior, ConvexPrior):
        return prior if prior.scales_itself else _checked_potential(prior, white_noise(shape, device))
    transform = prior.transform
    if _is_ours(transform):
        return prior
    with torch.no_grad():
        if not _behaves(transform, x := white_noise(shape, device), tolerance):
            prior = copy.copy(prior)
            prior.transform = _Adapted(transform)
        try:
            fault = _fault(prior.transform, x, tolerance)
        except Exception as failure:  # a transform may refuse an image in any way
            raise InputError(
                f"The prior's transform {transform!r} fails on an image of shape {tuple(shape)} on {device}: "
                f"{failure!r}. analysis(x) must take that image, and adjoint(u, shape) must give one."
            ) from failure
    if fault:
        raise InputError(f"The prior's transform {transform!r} {fault}")
    return prior


def _checked_potential(prior: ConvexPrior, noise: Tensor) -> Prior:
    """A module that is one of our norms, as deepinv's ℓ1 and TV are, becomes that norm, which has a prox."""
    flat, images = prior.clip(0 * noise), [prior.clip(size * noise.abs()) for size in (1e-6, 1, 1e3)]
    norms = (Identity(), L1()), (Identity(), L2()), (Gradient(), L1()), (Gradient(), L12())
    try:
        values = [float(prior.value(image)) for image in (*images, -noise)]
        for transform, norm in norms:
            known = Prior(transform, norm, prior.bounds, prior.support).on_grid(prior._grid(noise))
            ours = [float(known.value(image)) for image in (*images, -noise)]
            if all(math.isclose(*pair, rel_tol=1e-9) for pair in zip(ours, values, strict=True)):
                known.strength = 1.0
                return known
        slopes = [prior.tangent(prior.clip(flat + size * noise))[1] for size in (0, 1e-14, 1e-11, 1)]
    except InputError:
        raise
    except Exception as failure:  # a module may refuse an image in any way
        raise InputError(
            f"The prior's module fails on a batch of one image of shape {tuple(noise.shape)}: {failure!r}. "
            "It must take (B, C, H, W), and give a −log prior (B,) that autograd can differentiate."
        ) from failure
    prior.check_near(images[1])
    near, far = (length(prior.clip_support(each - slopes[0])) for each in slopes[1:3])
    if not (near <= far / 2 or near <= 1e-9 * length(slopes[1])):
        raise InputError(
            "The prior's module has no gradient on a flat image, where MAPs often lie. Round its kink, as "
            "√(t² + δ²) does for |t|; or give a norm as Prior(transform, norm), such as WaveletL1()."
        )
    if not any(each.any() for each in slopes):
        raise InputError("The prior's module is constant, so it picks no MAP. Use the local test alone.")
    return prior


def _is_ours(transform: Transform) -> bool:
    if isinstance(transform, Dictionary) and not all(map(_is_ours, transform.transforms)):
        return False
    return type(transform).__module__.startswith(f"{__package__}.") and not isinstance(transform, _Adapted)


def _behaves(transform: Transform, image: Tensor, tolerance: float) -> bool:
    """Whether it computes in its argument's precision, leaves that alone, and returns new tensors."""
    results = []
    for dtype in (torch.float64, torch.float32):
        x = image.to(dtype, copy=True)
        try:
            u = transform.analysis(x)
            back = transform.adjoint(v := u.clone(), x.shape)
        except Exception:
            return False
        intact = torch.equal(x, image.to(dtype)) and torch.equal(u, v)
        new = u.data_ptr() != x.data_ptr() and back.data_ptr() != v.data_ptr()
        if not (intact and new and u.dtype == back.dtype == dtype):
            return False
        results.append((u, back))
    (u, back), (rough, _) = results
    # The first fails if float64 goes through float32, and the second if float32 is TF32.
    exact = math.isclose(dot(u, u), dot(image, back), rel_tol=1e-13)
    return exact and _error(rough, u) <= tolerance


def _fault(transform: Transform, x: Tensor, tolerance: float, norm_margin: float = 1.05) -> str | None:
    """What is wrong on the noise x, with the remedy. The solvers' steps leave room for ``norm_margin``."""
    shape, other = tuple(x.shape), white_noise(x.shape, x.device, seed=1)
    u = transform.analysis(x)
    if u.is_complex() or not length(u) < math.inf:
        return (
            "must give real, finite coefficients. Check its weights; torch.view_as_real splits complex ones."
        )
    mixed = transform.analysis(x + other / math.e)
    if not (error := _error(mixed, u + transform.analysis(other) / math.e)) <= tolerance:
        return f"is not linear, by {error:.1e} of its size. It must have no bias, activation or magnitude."
    normal = transform.adjoint(u, shape)
    if normal.shape != shape:
        return f"has an adjoint that gives shape {tuple(normal.shape)}, and not {shape}. Reshape its result."
    # For random x, ⟨x, (Ψᵀ − B)v⟩ is about ‖(Ψᵀ − B)v‖.
    duals = [white_noise(u.shape, x.device, seed) for seed in range(2, 6)]
    pairs = [(v, transform.adjoint(v, shape)) for v in duals]
    error = max(abs(dot(u, v) - dot(x, back)) / (length(back) or 1.0) for v, back in pairs)
    if not error <= tolerance:
        return (
            f"has a wrong adjoint: ⟨Ψx, v⟩ and ⟨x, adjoint(v)⟩ differ by {error:.1e} of their size, and no "
            "verdict could be proved. Check the filters' flips and the edges, or use torch.func.vjp."
        )
    if transform.tight and not (error := _error(normal, x)) <= tolerance:
        return f"says tight=True, but ΨᵀΨx is off x by {error:.1e} of its size. Set tight=False."
    largest = lanczos(lambda v: transform.adjoint(transform.analysis(v), shape), x, margin=1).largest
    if largest > norm_margin * transform.norm_squared:
        return (
            f"says norm_squared={transform.norm_squared:.4g}, but ‖Ψ‖² is at least {largest:.4g}. "
            "Set it to an upper bound."
        )
    rebuilt = transform.adjoint(transform.right_inverse(x.clone()), shape)
    if not (error := _error(rebuilt + transform.null_component(x.clone()), x)) <= tolerance:
        return (
            f"has a wrong right inverse: adjoint(right_inverse(r)) + null_component(r) is off r by "
            f"{error:.1e} of its size. Mend the two methods, or delete both to get the defaults."
        )
    return None


def _error(value: Tensor, expected: Tensor) -> float:
    return length(value - expected) / (length(expected) or 1.0)


class _Adapted(Transform):
    """A transform that computes in its argument's precision, whatever its weights', and on copies."""

    def __init__(self, transform: Transform) -> None:
        self.transform, self.norm_squared, self.tight = transform, transform.norm_squared, transform.tight
        self._spacing = transform._spacing

    def _on(self, spacing: tuple[float, ...]) -> "_Adapted":
        return _Adapted(self.transform._on(spacing))

    def analysis(self, x: Tensor) -> Tensor:
        return self._call(self.transform.analysis, x)

    def adjoint(self, u: Tensor, shape: Sequence[int]) -> Tensor:
        return self._call(self.transform.adjoint, u, shape)

    def right_inverse(self, r: Tensor) -> Tensor:
        inherited = type(self.transform).right_inverse is Transform.right_inverse
        return super().right_inverse(r) if inherited else self._call(self.transform.right_inverse, r)

    def null_component(self, r: Tensor) -> Tensor:
        inherited = type(self.transform).null_component is Transform.null_component
        return super().null_component(r) if inherited else self._call(self.transform.null_component, r)

    def _call(self, method: Callable[..., Tensor], tensor: Tensor, *arguments: Any) -> Tensor:
        with in_precision_of(tensor):
            return method(tensor.clone(), *arguments).clone()

    def __repr__(self) -> str:
        return repr(self.transform)
