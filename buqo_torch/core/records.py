"""Dataclasses of tensors that can move between devices and be stored as plain data."""

import dataclasses
import inspect
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from buqo_torch.core.tensors import as_device


class LayoutError(Exception):
    """Plain data hold a record that no longer exists in that form."""


class Record:
    """Base of the dataclasses that make up results and solver states."""

    _types: ClassVar[dict[str, type["Record"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Record._types[cls.__qualname__] = cls

    def to(self, device: torch.device | str) -> Self:
        """A copy whose tensors are on ``device``."""
        return _moved(self, device)

    def as_dict(self) -> dict[str, Any]:
        """Plain data without the tensors, as ``result.json`` has them."""
        return as_data(self)


def as_data(finding: Any) -> Any:
    """A dataclass as dicts and lists: its fields and properties, but for tensors, and its ``summary``.

    Every finding is written this way, so a public attribute's name is also its stored key.
    """
    if isinstance(finding, list | tuple):
        return [as_data(each) for each in finding if not isinstance(each, Tensor)]
    if not dataclasses.is_dataclass(finding):
        return finding
    derived = inspect.getmembers(type(finding), lambda member: isinstance(member, property))
    values = _fields(finding) | {name: getattr(finding, name) for name, _ in derived}
    if hasattr(finding, "summary"):
        values["summary"] = finding.summary()
    return {
        name: as_data(value)
        for name, value in values.items()
        if not (name.startswith("_") or isinstance(value, Tensor))
    }


def to_plain(value: Any) -> Any:
    """A copy made of dicts, lists, tensors and scalars, which ``torch.load(weights_only=True)`` accepts."""
    if isinstance(value, Record):
        return {"record": type(value).__qualname__, "fields": to_plain(_fields(value))}
    if isinstance(value, dict):
        return {key: to_plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(each) for each in value]
    return value.clone() if isinstance(value, Tensor) else value


def from_plain(value: Any, device: torch.device) -> Any:
    """The inverse of ``to_plain``. It builds nothing but records."""
    if isinstance(value, dict):
        if value.keys() == {"record", "fields"}:
            kind: Any = Record._types.get(value["record"])
            if not kind or value["fields"].keys() != {field.name for field in dataclasses.fields(kind)}:
                raise LayoutError(value["record"])
            return kind(**from_plain(value["fields"], device))
        return {key: from_plain(each, device) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [from_plain(each, device) for each in value]
    return value.to(device, copy=True) if isinstance(value, Tensor) else value


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _moved(value: Any, device: torch.device | str) -> Any:
    if isinstance(value, Record):
        return type(value)(**{name: _moved(each, device) for name, each in _fields(value).items()})
    if type(value) in (list, tuple):
        return type(value)(_moved(each, device) for each in value)
    return value.to(as_device(device)) if isinstance(value, Tensor) else value
