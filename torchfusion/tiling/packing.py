"""A method's fitted model, which is dataclasses of tensors and numbers, to plain containers and back."""

from __future__ import annotations

import sys
from dataclasses import fields, is_dataclass
from typing import Any

PACKAGE = __name__.partition(".")[0]


def pack(value: Any) -> Any:
    if is_dataclass(value):
        contents = {field.name: pack(getattr(value, field.name)) for field in fields(value)}
        return {"module": type(value).__module__, "class": type(value).__name__, "fields": contents}
    if isinstance(value, dict):
        return {"items": {key: pack(item) for key, item in value.items()}}
    return type(value)(map(pack, value)) if type(value) in (tuple, list) else value


def unpack(value: Any, method: object) -> Any:
    """Builds only dataclasses of this package or of the method's own module, and imports nothing."""
    if not isinstance(value, dict):
        return type(value)(unpack(item, method) for item in value) if type(value) in (tuple, list) else value
    if "items" in value:
        return {key: unpack(item, method) for key, item in value["items"].items()}
    trusted = value["module"].startswith(f"{PACKAGE}.") or value["module"] == type(method).__module__
    kind = getattr(sys.modules.get(value["module"]), value["class"], None) if trusted else None
    if not (isinstance(kind, type) and is_dataclass(kind)):
        raise ValueError(f"the stored model holds a {value['class']}, which is no part of a method's; start afresh")
    return kind(**{name: unpack(item, method) for name, item in value["fields"].items()})
