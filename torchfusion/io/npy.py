"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from .arrays import FIRST, Choice, Shape, evident_band_axis, image_shape, layout, open_variable
from .errors import Refusal, damaged
from .raster import Metadata, Source
from .raw import RawCube, require_length

# Follows the array where its shape would not show the band axis. NumPy stops reading at the array's end.
BANDS_FIRST_MARK = b"torchfusion 1: bands first\n"


def open_npy(path: Path, choice: Choice) -> Source:
    with path.open("rb") as file:
        shape, fortran_order, dtype = _header(file)
        if dtype.hasobject:
            raise Refusal(f"{path} holds pickled objects, which are never loaded. Save the image as a numeric array.")
        start = file.tell()
        end = start + math.prod(shape) * dtype.itemsize
        require_length(path, end)
        file.seek(end)
        marked = file.read(len(BANDS_FIRST_MARK)) == BANDS_FIRST_MARK
    shape, axes = layout(path, shape, FIRST if marked else choice.band_axis, usual=FIRST)
    if fortran_order:
        shape, axes = shape[::-1], tuple(2 - axis for axis in axes)
    return Source(image_shape(shape, axes), dtype, RawCube(path, start, dtype, shape, axes), paths=(path,))


def open_npz(path: Path, choice: Choice) -> Source:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            with archive.open(member) as file:
                shape, _, dtype = _header(file)
            if dtype.kind not in "buifc":
                continue
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise damaged(path, f"{member.filename} is too short for its shape {shape}")
            variables[member.filename.removesuffix(".npy")] = (shape, dtype)
    return open_variable(path, variables, _load, choice, usual=FIRST)[0]


def write_npy(path: Path, data: np.ndarray, metadata: Metadata) -> None:
    with path.open("wb") as file:
        np.save(file, data, allow_pickle=False)
        if evident_band_axis(data.shape, FIRST) != FIRST:
            file.write(BANDS_FIRST_MARK)


def _header(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)


def _load(path: Path, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]
