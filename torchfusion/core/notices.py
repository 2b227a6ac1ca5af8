"""Warnings that name the line of the user's program, however deep in the package they arise."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("notices", default=None)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """The warnings given inside, whatever the filters are, after any that an outer call has. It gets none back."""
    token = _collected.set(notices := list(_collected.get() or ()))
    try:
        yield notices
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """PyTorch's frames are passed over too: a module's call and the compiler each put some in between."""
    if (notices := _collected.get()) is not None:
        notices.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchfusion", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
