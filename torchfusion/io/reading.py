"""Opening and reading images, whatever their format."""

import errno
import glob
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ..core.notices import warn
from .band_files import band_files, list_bands, stack
from .collar import without_collar
from .errors import Refusal, decoding
from .formats import OTHER, format_of
from .other_formats import is_folder_format
from .raster import Raster, Source, metadata_of

FilePath = str | os.PathLike[str]
ImagePath = FilePath | Sequence[FilePath]

_NUMBERED = re.compile(r"(?:(.+):)?(\d[\d, -]*)")  # a variable, and band numbers


def read_image(
    path: ImagePath,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    nodata: float | None = None,
    keep_collar: bool = False,
) -> Raster:
    """Read an image that GDAL opens, or one in an HDF5, netCDF, MATLAB or NumPy file.

    Args:
        path: a file, or a folder, list or pattern of band files. "a.h5:ms" and "a.tif:3,2,1" give `variable` too.
        variable: an array in a file of several, or bands by their numbers from 1.
        band_axis: where a plain array has its bands: 0 for first, 2 or -1 for last.
        nodata: a stored value to turn into NaN, besides what the file itself marks.
        keep_collar: take a constant fill around the scene as data. By default it becomes NaN, with a warning.

    Returns:
        A `Raster`, whose `data` is (bands, height, width), after the file's scale and offset, with NaN for nodata.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is damaged or too large, or leaves its variable or its band axis in doubt.

    Example:
        >>> import tempfile, torch, torchfusion as tf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tf.write_image(f"{folder}/a.tif", torch.rand(3, 8, 8), wavelengths=[450, 550, 650])
        ...     tf.read_image(f"{folder}/a.tif:3,1").wavelengths.tolist()
        [650.0, 450.0]
    """
    source = open_image(path, variable=variable, band_axis=band_axis, nodata=nodata)
    source.require_room()  # before the search for a collar takes its time
    return Raster((source if keep_collar else without_collar(source.for_many_reads())).read(), **metadata_of(source))


def open_image(
    path: ImagePath, *, variable: str | None = None, band_axis: int | None = None, nodata: float | None = None
) -> Source:
    """Open an image without reading its pixels. Unlike `read_image`, it looks for no collar.

    Args:
        path: as for `read_image`.
        variable: as for `read_image`.
        band_axis: as for `read_image`.
        nodata: as for `read_image`.

    Returns:
        A `Source`, with the metadata. Its `read(rows, columns)` gives a window.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is damaged, or leaves its variable or its band axis in doubt.

    Example:
        >>> import tempfile, torch, torchfusion as tf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     tf.write_image(f"{folder}/a.tif", torch.rand(3, 8, 8))
        ...     open_image(f"{folder}/a.tif").read(slice(2, 4)).shape
        torch.Size([3, 2, 8])
    """
    if band_axis not in (None, *range(-3, 3)):
        raise ValueError(f"band_axis={band_axis!r} is not an axis of an image. Use 0 for bands first, or 2 for last.")
    parts, picked, is_folder = parts_of(path)
    if not parts:
        raise ValueError(f"There are no PNG or TIFF or JPEG 2000 band files in {path}. Give an image, or its bands.")
    sources = [_open_file(*part, variable, band_axis) for part in parts]
    if nodata is not None:
        sources = [_with_nodata(source, float(nodata)) for source in sources]
    cubes = [source for source in sources if source.shape[0] > 1]
    if is_folder and cubes and len(sources) > 1:
        raise ValueError(
            f"{path} is not a folder of single bands: {cubes[0].paths[0].name} has {cubes[0].shape[0]}. "
            "Give one file, or a list of the files to stack. Folders of scenes are fused with --each."
        )
    source = sources[0] if len(sources) == 1 else stack(sources)
    if len(cubes) > 1 and isinstance(path, str | os.PathLike) and re.search(r"[*?[]", str(path)):
        warn(
            f"{path} matches {len(cubes)} files of several bands, which are stacked into one image of "
            f"{source.shape[0]}. If each is a scene, fuse their folders with --each; to stack them, list their names"
        )
    return _picked(source, picked)


def absolute(path: FilePath) -> Path:
    return Path(path).expanduser().absolute()


def parts_of(path: ImagePath) -> tuple[list[tuple[Path, str]], str, bool]:
    """Each file with what is picked of it; the bands that are picked of them all; and whether they fill a folder.

    The files are absolute, so that a worker in another directory finds them. A pattern that matches nothing stays.
    """
    if not isinstance(path, str | os.PathLike):
        return list(map(_split, path)), "", False
    whole, picked = _split(path)
    if whole.is_dir() and not is_folder_format(whole):
        return [(file, "") for file in list_bands(whole)], picked, True
    if whole.exists():
        return [(whole, picked)], "", False
    listed, picked = re.split(r":(?=[\d,-]+$)|$", str(path))[:2]
    patterns = [Path(part).expanduser() for part in listed.split(",") if part]
    found = ([] if each.exists() else band_files(map(Path, glob.glob(str(each)))) for each in patterns)  # noqa: PTH207
    files = [file for each, matches in zip(patterns, found, strict=True) for file in matches or [each]]
    return [(absolute(file), "") for file in files], picked, False


def _split(path: FilePath) -> tuple[Path, str]:
    """FILE:PICKED. A name that exists is never split."""
    text = os.fspath(path)
    cuts = [len(text), *(mark.start() for mark in reversed(list(re.finditer("(?<=.):", text))))]
    cut = next((cut for cut in cuts if absolute(text[:cut]).exists()), len(text))
    return absolute(text[:cut]), text[cut + 1 :]


def _open_file(path: Path, picked: str, variable: str | None, band_axis: int | None) -> Source:
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if not (path.is_file() or is_folder_format(path)):
        raise ValueError(f"{path} is not a regular file. Give a file, a list of files, or one folder.")
    entry, wanted = format_of(path) or OTHER, picked or variable
    numbered = _NUMBERED.fullmatch(wanted or "")
    with decoding(path):
        if not entry.variables:  # a command's --variable is for all its files, whether they have any or not
            return _picked(entry.open(path, None, band_axis), wanted if numbered else picked)
        with suppress(*[Refusal] if numbered else []):  # a variable may be named by a number
            return entry.open(path, wanted, band_axis)
        assert numbered is not None
        variable = numbered[1] or (variable if picked else None)
        return _picked(entry.open(path, variable, band_axis), numbered[2])


def _picked(source: Source, wanted: str | None) -> Source:
    """The bands that `wanted` lists: by their names, by their numbers from 1, or as a range such as 2-4."""
    names, count = source.band_names or (), source.shape[0]
    bands: list[int] = []
    for word in map(str.strip, wanted.split(",") if wanted else ()):
        ends = [int(end) for end in word.split("-")] if re.fullmatch(r"\d+(-\d+)?", word) else []
        if not (1 <= ends[0] <= ends[-1] <= count if ends else word and word in names):
            raise Refusal(f"{source.name} has no band {word!r}. Pick among 1 to {count}, as in {source.name}:1,2,3.")
        bands += range(ends[0] - 1, ends[-1]) if ends else [names.index(word)]
    return source.of_bands(bands) if bands else source


def _with_nodata(source: Source, value: float) -> Source:
    return replace(source, nodata=(*source.nodata, value), former=source.former and _with_nodata(source.former, value))
