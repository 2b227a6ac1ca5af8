"""The table of file formats. A new format is one file and one line here."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import envi, matlab, npy, picture, tiff
from .arrays import Choice
from .errors import Refusal
from .raster import Metadata, Source

Opener = Callable[[Path, Choice], Source]
Writer = Callable[[Path, np.ndarray, Metadata], None]


class Format(NamedTuple):
    suffixes: tuple[str, ...]
    open: Opener
    write: Writer | None = None


FORMATS = (
    Format((".tif", ".tiff", ".gtiff", ".btf"), tiff.open_tiff, tiff.write_tiff),
    Format((".hdr",), envi.open_envi),
    Format((".mat",), matlab.open_matlab, matlab.write_matlab),
    Format((".npy",), npy.open_npy, npy.write_npy),
    Format((".npz",), npy.open_npz),
    Format((".png", ".jpg", ".jpeg"), picture.open_picture),
)


def format_of(path: Path) -> Format | None:
    return next((entry for entry in FORMATS if path.suffix.lower() in entry.suffixes), None)


def opener_for(path: Path) -> Opener:
    if entry := format_of(path):
        return entry.open
    if envi.companions(path):  # an ENVI data file may have any extension, or none
        return envi.open_envi
    known = ", ".join(suffix for entry in FORMATS for suffix in entry.suffixes)
    raise Refusal(f"{path} is not in a known format ({known}) and has no ENVI header beside it. Convert it to GeoTIFF.")


def writer_for(path: Path) -> Writer:
    entry = format_of(path)
    if entry is None or entry.write is None:
        known = ", ".join(entry.suffixes[0] for entry in FORMATS if entry.write)
        raise Refusal(f"{path} cannot be written in that format. End its name with one of {known}.")
    return entry.write
