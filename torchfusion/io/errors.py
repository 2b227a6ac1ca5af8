"""Turns whatever goes wrong inside a file into one ValueError that names it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class Refusal(ValueError):
    """A message of ours that already names the file, the cause and the way out."""


def damaged(path: Path, cause: str) -> Refusal:
    return Refusal(f"{path} is cut short or damaged ({cause}). Copy or export it again.")


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report a decoder's failure as a damaged file. Each library has error types of its own, hence the wide catch."""
    try:
        yield
    except (Refusal, FileNotFoundError, PermissionError, ImportError, MemoryError):
        raise
    except Exception as error:
        raise damaged(path, " ".join(str(error).split()) or type(error).__name__) from error
