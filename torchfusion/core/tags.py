"""The one way in which objects are stored: as plain containers of their fields, under names that never change.

Pickled results, checkpoints and tiled runs all hold what `pack` gives, so they depend on no class's name or module.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from types import MethodType
from typing import Any, ClassVar, Self

State = dict[str, Any]

TAGS: dict[str, type["Stored"]] = {}
UPGRADES: dict[str, Callable[[State], State]] = {}  # by tag: from any release's fields to today's


class Stored:
    """A class whose instances are packed under a `tag`. Cached properties are left out.

    A field that is added later needs a default, which older files then get. One that is dropped needs nothing.
    """

    tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None) -> None:
        super().__init_subclass__()
        if tag is not None:
            cls.tag, TAGS[tag] = tag, cls

    def __reduce__(self) -> tuple[Any, ...]:
        return unpack, (pack(self),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(self._without_caches(vars(self)))
        return twin

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """For a pickle that holds the object itself, and not its packed form."""
        vars(self).update(self._upgraded(state))

    def _upgraded(self, state: Mapping[str, Any]) -> State:
        return self._without_caches(UPGRADES.get(self.tag, dict)(dict(state)))

    def _without_caches(self, state: Mapping[str, Any]) -> State:
        """Nor anything else under a name that the class computes, as a dropped field's may be."""
        return {name: it for name, it in state.items() if not hasattr(getattr(type(self), name, None), "__get__")}


def pack(value: Any, method: object = None) -> Any:
    """With dicts in place of `Stored` objects and their `draw`s. What a `method` has fitted may be any dataclass."""
    packed: dict[int, State] = {}  # so that what is shared stays shared

    def each(state: State) -> State:
        return {name: plain(item) for name, item in state.items()}

    def plain(value: Any) -> Any:
        if isinstance(value, Stored):
            if id(value) not in packed:
                packed[id(value)] = {"tag": value.tag, "fields": each(value._without_caches(vars(value)))}
            return packed[id(value)]
        if isinstance(value, MethodType) and isinstance(value.__self__, Stored) and value.__name__ == "draw":
            return {"draw": plain(value.__self__)}
        if method is not None and is_dataclass(value):
            own = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"class": type(value).__name__, "fields": each(own)}
        if isinstance(value, dict):
            return {"items": each(value)}
        return type(value)(map(plain, value)) if type(value) in (tuple, list) else value

    return plain(value)


def unpack(value: Any, method: object = None) -> Any:
    """It builds only classes that have a tag, and dataclasses of the `method`'s own module. It imports nothing.

    Pickles call this function by its name and module, so it stays here.
    """
    built: dict[int, Stored] = {}

    def each(state: State) -> State:
        return {name: whole(item) for name, item in state.items()}

    def whole(value: Any) -> Any:
        if not isinstance(value, dict):
            return type(value)(map(whole, value)) if type(value) in (tuple, list) else value
        if "tag" in value:
            if id(value) not in built:
                built[id(value)] = instance = blank(value["tag"])
                vars(instance).update(each(instance._upgraded(value["fields"])))
            return built[id(value)]
        if "class" in value:
            return _own_class(value["class"], method)(**each(value["fields"]))
        return whole(value["draw"]).draw if "draw" in value else each(value["items"])

    return whole(value)


def blank(tag: str) -> Stored:
    """An instance with no state yet. Pickles may call this too."""
    if tag not in TAGS:
        raise ValueError(f"the file holds a {tag!r}, which this release does not know; upgrade torchfusion")
    return object.__new__(TAGS[tag])


def _own_class(name: str, method: object) -> type:
    kind = getattr(sys.modules[type(method).__module__], name, None)
    if not (isinstance(kind, type) and is_dataclass(kind)):
        raise ValueError(f"the stored model holds a {name}, which is no part of a method's; upgrade, or start afresh")
    return kind
