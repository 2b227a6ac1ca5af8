"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from .containers import Variable, Variables
from .errors import Refusal, damaged, require_length
from .raster import Metadata, Source
from .variables import FIRST, evident_band_axis, open_cube, open_variables

# Follows the array where its shape would not show the band axis. NumPy stops reading at the array's end.
BANDS_FIRST_MARK = b"torchfusion 1: bands first\n"


def open_npy(path: Path, variable: str | None, band_axis: int | None) -> Source:
    with path.open("rb") as file:
        shape, dtype = _header(file)
        if dtype.hasobject:
            raise Refusal(f"{path} holds pickled objects, which are never loaded. Save the image as a numeric array.")
        require_length(path, file.seek(math.prod(shape) * dtype.itemsize, 1))
        marked = file.read(len(BANDS_FIRST_MARK)) == BANDS_FIRST_MARK
    return open_cube(Variable(path, "array", shape, dtype, _load), {}, FIRST if marked else band_axis)


def open_npz(path: Path, variable: str | None, band_axis: int | None) -> Source:
    return open_variables(path, list_variables(path), variable, band_axis)


def list_variables(path: Path) -> Variables:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
            with archive.open(member) as file:
                name, (shape, dtype) = member.filename.removesuffix(".npy"), _header(file)
            if not dtype.hasobject and math.prod(shape) * dtype.itemsize > member.file_size:
                raise damaged(path, f"{member.filename} is too short for its shape {shape}")
            variables[name] = Variable(path, name, shape, dtype, _load, decodes_whole=True)
    return variables


def write_npy(path: Path, data: np.ndarray, metadata: Metadata) -> None:
    with path.open("wb") as file:
        np.save(file, data, allow_pickle=False)
        if evident_band_axis(data.shape, FIRST) != FIRST:
            file.write(BANDS_FIRST_MARK)


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0)(file)[::2]


def _load(path: Path, name: str, index: Any) -> np.ndarray:
    """A .npy file is mapped anew for each window, so that what has been read does not stay in memory."""
    stored = np.load(path, mmap_mode="r", allow_pickle=False)  # an archive closes as it is dropped
    return (stored if isinstance(stored, np.ndarray) else stored[name])[index]
