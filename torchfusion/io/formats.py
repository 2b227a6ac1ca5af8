"""The table of file formats. A new format is one file and one line here."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import containers, matlab, npy, other_formats, products, tiff, tiff_writing, vrt
from .errors import Refusal
from .raster import Metadata, Source

Writer = Callable[[Path, np.ndarray, Metadata], None]


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    open: Callable[[Path, str | None, int | None], Source]  # given the caller's variable and band axis
    write: Writer | None = None
    variables: Callable[[Path], containers.Variables] | None = None


OTHER = Format((".hdr", ".jp2", ".j2k", ".png", ".jpg", ".jpeg"), other_formats.open_other)
FORMATS = (
    Format((".tif", ".tiff", ".gtiff", ".btf"), tiff.open_tiff, tiff_writing.write_tiff),
    Format((".mat",), matlab.open_matlab, matlab.write_matlab, matlab.list_variables),
    Format((".npy",), npy.open_npy, npy.write_npy),
    Format((".npz",), npy.open_npz, variables=npy.list_variables),
    Format((".h5", ".hdf5", ".hdf", ".he5", ".nc", ".nc4"), products.open_hdf5, variables=containers.list_variables),
    Format((".vrt",), vrt.open_vrt),
    OTHER,
)


def format_of(path: Path) -> Format | None:
    return next((entry for entry in FORMATS if path.suffix.lower() in entry.suffixes), None)


def writer_for(path: Path) -> Writer:
    entry = format_of(path)
    if entry is None or entry.write is None:
        known = ", ".join(entry.suffixes[0] for entry in FORMATS if entry.write)
        raise Refusal(f"{path} cannot be written in that format. End its name with one of {known}.")
    return entry.write
