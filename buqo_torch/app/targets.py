"""What to test: the regions that the settings name, and the structure set of each."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import Tensor

import buqo_torch as buqo
from buqo_torch.app.settings import Settings
from buqo_torch.core.checks import check_width
from buqo_torch.core.errors import InputError, NoStructureError
from buqo_torch.core.masks import check_mask
from buqo_torch.image.scales import Grid
from buqo_torch.inference.detection import find_sources, merged_candidates, threshold_region
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.regions import Region, box_region, circle_region, parse_region, read_regions
from buqo_torch.io.run_images import cut, placed, surroundings, window_of

Target = dict[str, Any]
"""``name``; the mask as a ``patch`` over a ``window``, or None for the default background; any ``problem``
or ``warning``.

Plain data, so that a checkpoint can hold it and rank 0 can send it.
"""


def given_targets(structure: Settings, shape: Any, geometry: Geometry, modality: str) -> list[Target]:
    """The regions that are known before the MAP. Raises if they leave nothing to test."""
    if structure["kind"] == "threshold":
        check_width(structure["dilation"], shape, "structure.dilation")
        top, _, left, _ = structure["box"]
        if top >= shape[0] or left >= shape[1]:
            raise InputError(
                f"structure.box={structure['box']} lies off the {shape[0]}×{shape[1]} image. Move it, "
                "or choose structure=region or structure=detect."
            )
    if structure["kind"] not in ("region", "background"):
        return []
    targets = [
        target_of(region.name, region.mask, shape, region.problem)
        for region in _regions(structure, shape, geometry, modality)
    ]
    if not targets and structure["kind"] == "background" and structure["path"] is None:
        return [target_of("background", None, shape)]
    require_usable(targets)
    return targets


def require_usable(targets: list[Target]) -> None:
    if targets and all(target["problem"] for target in targets):
        raise InputError(none_usable([(target["name"], target["problem"]) for target in targets]))


def none_usable(problems: list[tuple[str, str]], kind: str = "regions") -> str:
    first = "; ".join(f"{name}: {problem}" for name, problem in problems[:3])
    return first if len(problems) == 1 else f"None of the {len(problems)} {kind} can be tested. {first}"


def found_targets(
    structure: Settings,
    image: Tensor | None,
    significance: dict[str, Any] | None = None,
    grid: Grid | None = None,
) -> list[Target]:
    """The regions that are drawn from an image, and from the significance map."""
    if structure["kind"] == "detect":
        found: list[Target] = []
        if image is not None:
            sources = find_sources(image, grid or Grid.of(image.shape), structure["max_sources"], None)
            found = targets_of(sources)
        if significance:
            lists = found, significance["disagreements"], significance["candidates"]
            found = merged_candidates(*lists, key=lambda target: (target["window"], target["patch"]))
        kept = found[: structure["max_sources"]]
        return [target | {"name": f"source_{number}"} for number, target in enumerate(kept, 1)]
    if structure["kind"] != "threshold":
        return []
    name, box = structure["name"] or "structure", structure["box"]
    image = (significance or {})["image"] if image is None else image
    shape = tuple(image.shape)
    try:
        mask = threshold_region(image, box, structure["above"], structure["dilation"])
        return [target_of(name, mask.cpu().numpy(), shape)]
    except NoStructureError as error:
        if significance is None:
            return [target_of(name, None, shape, f"{error}. Lower that, or move the box.")]
        whole = target_of(name, box_region(box, shape).mask, shape)
        return [whole | {"warning": f"{name}: {error}, so the whole box was tested."}]


def targets_of(masks: list[Tensor]) -> list[Target]:
    targets = (target_of("source", mask.numpy(force=True), mask.shape) for mask in masks)
    return [target for target in targets if not target["problem"]]


def in_slice(target: Target, plane: int) -> Target | None:
    """The part of a volume's region that lies in one slice."""
    if target["problem"] or not target["window"][0] <= plane < target["window"][1]:
        return None
    patch = target["patch"][plane - target["window"][0]]
    return target | {"patch": patch, "window": target["window"][2:]} if patch.any() else None


def mask_of(target: Target, shape: Sequence[int]) -> Tensor:
    sides = shape[-target["patch"].ndim :]
    return torch.from_numpy(placed(target["patch"].numpy(), target["window"], window_of(0, sides)))


def structure_maker(structure: Settings) -> Callable[[Target, Tensor], Any]:
    """A function from a target and the tested image to the library's structure."""
    inpainting, constraints = (_users_function(structure, key) for key in ("inpainting", "constraints"))

    def make(target: Target, image: Tensor) -> Any:
        if target["patch"] is None:
            return buqo.Background(level=structure["level"])
        mask = mask_of(target, image.shape).to(image.device)
        if structure["kind"] == "background":
            return buqo.Background(mask, level=structure["level"])
        if constraints:
            return buqo.Intersection(mask, constraints(mask, image))
        return buqo.Localized(mask, variant=structure["variant"], inpainting=inpainting)

    return make


def _users_function(structure: Settings, key: str) -> Any:
    try:
        return structure.get(key) and instantiate(structure[key], _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise InputError(
            f"structure.{key}._target_={structure[key]['_target_']} did not import. Name a function as "
            "module.function, with the module in the current folder or on PYTHONPATH."
        ) from error


def _regions(structure: Settings, shape: Any, geometry: Geometry, modality: str) -> list[Region]:
    texts, boxes, circles = (_listed(structure.get(key)) for key in ("region", "box", "circle"))
    dims = {*(2 for _ in texts), *(len(box) / 2 for box in boxes), *(len(circle) - 1 for circle in circles)}
    if dims - {len(shape)}:
        raise InputError(
            "With data.slice=all, and only then, a circle is [slice,row,column,radius], and a box starts "
            "with its first and end slice. structure.region is for one slice."
        )
    grid = Grid.of(shape, geometry.voxel_size if len(shape) == 3 else None)
    typed = [parse_region(text, shape, geometry) for text in texts]
    typed += [box_region(box, shape) for box in boxes]
    typed += [circle_region(centre, radius, grid) for *centre, radius in circles]
    names = [structure["name"] or region.name for region in typed]
    for number, (region, name) in enumerate(zip(typed, names, strict=True), 1):
        region.name = f"{name}_{number}" if names.count(name) > 1 else name
    if structure["path"] is None:
        return typed
    return read_regions(Path(structure["path"]), shape, geometry, modality) + typed


def _listed(shapes: Any) -> list[Any]:
    """One shape or a list of them, as a list."""
    if not shapes:
        return []
    return shapes if isinstance(shapes, list) and isinstance(shapes[0], str | list) else [shapes]


def target_of(name: str, mask: np.ndarray | None, shape: Sequence[int], problem: str | None = None) -> Target:
    target = {"name": str(name), "patch": None, "window": None, "problem": problem}
    if mask is None or problem:
        return target
    try:
        check_mask(torch.tensor(mask, device="cpu"), shape)
    except InputError as error:
        return {**target, "problem": str(error)}
    window = surroundings(mask)
    return {**target, "patch": torch.tensor(cut(mask, window), device="cpu"), "window": window}
