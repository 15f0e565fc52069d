"""A network as the inpainting. S must be convex, so the network is replaced by its tangent at one image."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from buqo_torch.core.errors import InputError
from buqo_torch.core.masks import flat_indices
from buqo_torch.core.tensors import check_finite, in_precision_of
from buqo_torch.physics.calling import evaluation_copy
from buqo_torch.sets.inpainting import Inpainting


def network_of(given: Callable[..., Any], mask: Tensor) -> Callable[..., Tensor] | None:
    """``given`` or the module that it makes of the mask; None if it makes an ``Inpainting``."""
    try:
        made = evaluation_copy(given, mask.device)(mask)
    except InputError:
        raise
    except Exception:  # A network takes no boolean mask, and may refuse it in any way.
        return given
    return None if isinstance(made, Inpainting) else made if isinstance(made, nn.Module) else given


def linearised(
    network: Callable[..., Tensor], image: Tensor, hole: Tensor, dims: int, max_weights: float = 5e7
) -> tuple[Inpainting, Tensor]:
    """The network's Jacobian, from the pixels outside ``hole`` to those inside, and its fill of ``image``."""
    network, layout = evaluation_copy(network, image.device), (1, -1, *image.shape[-dims:])
    with torch.inference_mode(False), torch.enable_grad():
        x, hole = image.clone().requires_grad_(), hole.contiguous().clone()
        given = [(x * ~hole).view(layout), hole.view(layout).double()][: 1 + _takes_mask(network)]
        try:
            with in_precision_of(x):
                fill = network(*given).reshape(x.shape)[hole]
            slopes = (torch.autograd.grad(each, x, retain_graph=True)[0].flatten() for each in fill)
            rows, reached = [], torch.zeros_like(hole.flatten())
            for slope in slopes:
                rows.append((columns := flat_indices(slope), slope[columns]))
                if int(reached.index_fill_(0, columns, True).sum()) * len(fill) > max_weights:
                    raise MemoryError("its Jacobian is too large; test a smaller region")
        except Exception as failure:  # a network may refuse an image in any way
            raise InputError(
                f"The inpainting fails as a network: {failure!r}. It must map an image "
                f"{tuple(given[0].shape)} with zeros in the region, and the mask if it takes one, to that "
                "shape, under autograd. Or give an Inpainting, or a function that makes one from the mask."
            ) from failure
    places, matrix = reached.cumsum(0) - 1, image.new_zeros(len(rows), int(reached.sum()))
    for row, (columns, weights) in zip(matrix, rows, strict=True):
        row[places[columns]] = weights
    check_finite(fill, "The inpainting network's fill", "Check its weights, and the image's scale.")
    return Inpainting(flat_indices(reached), matrix), fill.detach()


def _takes_mask(network: Callable[..., Tensor]) -> bool:
    """Whether it has a ``mask``, or needs a second argument that is not one of deepinv's."""
    every = inspect.signature(getattr(network, "forward", network)).parameters.values()
    plain = (each for each in every if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD))
    parameters = [each.name for each in plain if each.default is each.empty or each.name == "mask"]
    return len(parameters) > 1 and parameters[1] not in ("sigma", "physics")
