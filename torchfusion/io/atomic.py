"""Files that appear whole or not at all."""

import errno
import glob
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: Path, size: int = 0) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if the block succeeds. `size` is the room needed, in bytes."""
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # Some network file systems report no size at all.
    disk = shutil.disk_usage(target.parent)
    if disk.total and size > disk.free:
        raise _disk_full(path, f"it needs {size / 1e6:,.0f} MB, and {disk.free / 1e6:,.0f} MB is free")
    scratch = target.with_name(f"{_stem(target)}{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    except OSError as error:
        short_write = error.errno is None and "written" in str(error)  # NumPy's report, which has no error number
        if short_write or error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise _disk_full(path, "the disk or a quota is full") from error
        if error.filename == str(scratch):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        scratch.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Delete the scratch files of killed writes to `path`. The caller must know that none is under way."""
    target = path.resolve()
    for scratch in target.parent.glob(f"{glob.escape(_stem(target))}{'?' * 8}.partial"):
        scratch.unlink(missing_ok=True)


def _stem(target: Path) -> str:
    """Short enough for any file system, and still its own for each of two long names."""
    return f".{target.name[:50]}.{zlib.crc32(os.fsencode(target.name)):08x}"


def _disk_full(path: Path, cause: str) -> OSError:
    return OSError(errno.ENOSPC, f"No space to write {path}: {cause}. Free some, or write to another disk")
