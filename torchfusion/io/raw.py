"""Windows of an uncompressed array in a file. Plain reads keep memory flat, where a memory map would grow."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .errors import damaged


@dataclass(frozen=True)
class RawCube:
    """A C-ordered array of `shape` at byte `start`. `axes` says which of its axes are the bands, rows and columns."""

    path: Path
    start: int
    dtype: np.dtype
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def end(self) -> int:
        return self.start + math.prod(self.shape) * self.dtype.itemsize

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        with self.path.open("rb") as file:
            return self.read(file, rows, columns)

    def read(self, file: BinaryIO, rows: slice, columns: slice) -> np.ndarray:
        wanted = (slice(0, self.shape[self.axes[0]]), rows, columns)
        window = np.empty([part.stop - part.start for part in wanted], self.dtype.newbyteorder("="))
        order = [self.axes.index(axis) for axis in range(3)]
        outer, middle, inner = (wanted[axis] for axis in order)
        line = self.shape[2] * self.dtype.itemsize
        for index, plane in enumerate(window.transpose(order), outer.start):
            file.seek(self.start + (index * self.shape[1] + middle.start) * line)
            lines = np.frombuffer(file.read(len(plane) * line), self.dtype)
            plane[:] = lines.reshape(len(plane), self.shape[2])[:, inner]
        return window


def require_length(path: Path, length: int) -> None:
    actual = path.stat().st_size
    if actual < length:
        raise damaged(path, f"its header describes {length:,} bytes, and it has {actual:,}")
