"""A digest that tells one run's inputs and settings from another's, by their values alone."""

import hashlib
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..operators.chain import Chain
from .sensor_file import describe_sensor


def fingerprint(*values: Any) -> str:
    """It ignores module paths, how a sensor's layers are nested, and settings that are at their defaults.

    So sensors may be saved and loaded, and a later release may add a setting.
    """
    summary = hashlib.sha256()
    for piece in _pieces(values):
        summary.update(piece.encode() + b"\0" if isinstance(piece, str) else piece)
    return summary.hexdigest()


def tensor_bytes(tensor: Tensor) -> memoryview:
    return tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data


def _pieces(value: Any) -> Iterator[str | memoryview]:
    if isinstance(value, Tensor):
        yield f"{tuple(value.shape)} {value.element_size()}"
        yield tensor_bytes(value)
    elif isinstance(value, nn.Module):
        yield from _pieces(describe_sensor(value) if Chain.known(value) else _settings_of(value))
    elif is_dataclass(value):
        held = {each: fingerprint(getattr(value, each.name)) for each in fields(value)}
        changed = {each.name: digest for each, digest in held.items() if digest != fingerprint(each.default)}
        yield from _pieces([type(value).__name__, changed])
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items()))
    elif isinstance(value, Sequence) and not isinstance(value, str):
        yield f"{len(value)} items"
        for item in value:
            yield from _pieces(item)
    else:  # a number, text, or an object of the caller's own
        yield getattr(value, "__qualname__", None) or re.sub(r" at 0x\w+", "", str(value))


def _settings_of(module: nn.Module) -> list[Any]:
    """Of a module of the caller's own: its weights, and each part's class and plain attributes."""

    def plain(value: Any) -> bool:
        return all(map(plain, value)) if isinstance(value, tuple | list) else isinstance(value, numbers.Number | str)

    def attributes(part: nn.Module) -> dict[str, Any]:
        return {name: value for name, value in vars(part).items() if plain(value) and not re.match("_|training$", name)}

    return [module.state_dict(), [(type(part).__name__, attributes(part)) for part in module.modules()]]
