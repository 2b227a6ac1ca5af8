"""MATLAB files: v5 (up to `save -v7`) through SciPy, and v7.3 through h5py."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import containers
from .containers import Variable, Variables, load_hdf5
from .errors import Refusal
from .raster import Metadata, Source
from .variables import LAST, open_variables

# A variable that marks our own files, whose bands are last whatever their shape.
FORMAT_VARIABLE, FORMAT_VERSION = "torchfusion_format", 1
MAX_V5_BYTES = 2**31

_INTEGERS = {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC_CLASSES = {"double": "float64", "single": "float32", "logical": "uint8", "sparse": "float64", **_INTEGERS}


def open_matlab(path: Path, variable: str | None, band_axis: int | None) -> Source:
    variables = {name: each for name, each in list_variables(path).items() if "/" not in name}
    if FORMAT_VARIABLE in variables:
        variable, band_axis = variable or "image", LAST
    source = open_variables(path, variables, variable, band_axis, usual=LAST)
    if source.shape[0] > 1 or not {"nRow", "nCol"} <= variables.keys():
        return source
    # Unmixing scenes (Jasper Ridge, Samson, Urban) come as a (bands, pixels) matrix, column by column.
    height, width = (int(variables[name][()].item()) for name in ("nRow", "nCol"))
    if source.shape[2] != height * width:
        return source
    shape = (source.shape[1], height, width)
    return Source(shape, source.stored_dtype, partial(_folded, source, shape), decodes_whole=True, paths=(path,))


def write_matlab(path: Path, data: np.ndarray, metadata: Metadata) -> None:
    from scipy.io import savemat

    if data.nbytes >= MAX_V5_BYTES:
        raise Refusal(f"The image takes {data.nbytes / 1e9:.1f} GB, and a .mat file holds 2 GB. Write .tif or .npy.")
    variables = {"image": data.transpose(1, 2, 0), FORMAT_VARIABLE: FORMAT_VERSION, **(metadata.provenance or {})}
    variables |= {"wavelengths": metadata.wavelengths, "fwhm": metadata.fwhm}
    with path.open("wb") as file:
        savemat(file, {name: value for name, value in variables.items() if value is not None})


def list_variables(path: Path) -> Variables:
    import h5py
    from scipy.io import whosmat

    if h5py.is_hdf5(path):  # MATLAB is column-major, so HDF5 shows its axes reversed
        return {
            name: replace(item, shape=item.shape[::-1], load=_reversed, dimensions=())
            for name, item in containers.list_variables(path).items()
            if not name.startswith("#") and item.attributes.get("MATLAB_class") != "char"
        }
    return {
        name: Variable(path, name, shape, np.dtype(_NUMERIC_CLASSES[kind]), _version_5, decodes_whole=True)
        for name, shape, kind in whosmat(path, appendmat=False)
        if kind in _NUMERIC_CLASSES
    }


def _version_5(path: Path, name: str, index: Any) -> np.ndarray:
    from scipy.io import loadmat

    stored = loadmat(path, appendmat=False, variable_names=[name])[name]
    return (stored.toarray() if hasattr(stored, "toarray") else stored)[index]


def _reversed(path: Path, name: str, index: Any) -> np.ndarray:
    return load_hdf5(path, name, index[::-1]).T


def _folded(matrix: Source, shape: tuple[int, int, int], rows: slice, columns: slice) -> np.ndarray:
    return matrix.read().numpy()[0].reshape(shape, order="F")[:, rows, columns]
