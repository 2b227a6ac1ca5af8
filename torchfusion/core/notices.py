"""Warnings that name the line of the user's program, and that a run can collect without touching other threads'."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

Notices = dict[str, type[Warning]]  # each message, in order, with its category

PASSED_OVER = "torchfusion", "torch", "contextlib"

_collectors: ContextVar[tuple[tuple[Notices, Callable[[str], str], bool], ...]] = ContextVar("collectors", default=())


class ConvergenceWarning(UserWarning):
    """A chain or a solve stopped before it had converged. The result is still returned.

    Example:
        >>> import warnings, torchfusion as tf
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tf.ConvergenceWarning)  # a fusion in here raises it
    """


@contextmanager
def collecting(reword: Callable[[str], str] = str, *, held: bool = False) -> Iterator[Notices]:
    """The warnings that this thread gives inside, whatever the filters are. They are passed on reworded.

    If they are `held`, they go no further. If not, they follow those that the enclosing call has collected so far.
    """
    outer = _collectors.get()
    notices = dict(outer[0][0]) if outer and not held else {}
    token = _collectors.set(((notices, reword, held), *outer))
    try:
        yield notices
    finally:
        _collectors.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """It names the first line outside this package and those that put frames between its own."""
    for notices, reword, held in _collectors.get():
        notices[message], message = category, reword(message)
        if held:
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in PASSED_OVER:
        frame, level = frame.f_back, level + 1
    with suppress(ValueError):  # from a closed stderr; Python allows only for one that is missing or broken
        warnings.warn(message, category, stacklevel=level)
