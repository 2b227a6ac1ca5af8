"""The files that lie beside an image and say more about it: GDAL's .aux.xml and .msk, world files, .prj and RPCs.

GDAL passes over a broken one in silence, as it does over one that an editor saved in another encoding.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from affine import Affine

from ..core.notices import warn
from . import gdal
from .cells import number
from .description import grid_fields
from .errors import Refusal, decoding
from .georeference import Georeference
from .geotiff_tags import carrier
from .raster import Source
from .text import read_text, read_xml


def shown_to_gdal(path: Path, size: tuple[int, ...]) -> gdal.Files:
    """The .aux.xml and the .msk of `path`, once they are known to lead nowhere else."""
    shown: dict[Path, bytes | None] = {}
    for side in beside(path, f"{path.suffix}.aux.xml")[:1]:
        with or_left_out(side):
            root = read_xml(side)
            for element in root.iter():
                element[:] = [child for child in element if "OVERVIEWS" not in map(str.upper, child.attrib.values())]
            shown[side] = ElementTree.tostring(root, encoding="utf-8")
    for side in beside(path, f"{path.suffix}.msk")[:1]:
        with or_left_out(side), gdal.View({side: None}).opened() as mask:
            if mask.shape != size:
                raise Refusal(f"{side} has {mask.shape} pixels, and its image {size}. Remove it.")
            shown[side] = None
    return shown


def with_side_files(source: Source, path: Path) -> Source:
    """GDAL reads a world file, a .prj and RPCs beside some formats only. Here they serve any that lacks its own."""
    for side in [] if source.georeference else beside(path, *_world_endings(path), ".wld")[:1]:
        with or_left_out(side):
            values = [number(word) for word in read_text(side).split()]
            if len(values) != 6 or None in values:
                raise Refusal(f"{side} does not hold the six numbers of a world file. Correct or remove it.")
            centres = Affine(*np.array(values, float).reshape(3, 2).T.flat)
            grid = Georeference.of(centres @ Affine.translation(-0.5, -0.5))
            source = replace(source, georeference=grid, paths=(*source.paths, side))
    if (grid := source.georeference) and not grid.system:
        for side in beside(path, ".prj")[:1]:
            with or_left_out(side):
                grid = grid.in_system(gdal.system(read_text(side).strip()))
                source = replace(source, georeference=grid, paths=(*source.paths, side))
    for side in beside(path, ".rpb", "_rpc.txt")[:1]:
        with or_left_out(side):
            name, text = "a.RPB" if side.suffix.lower() == ".rpb" else "a_RPC.TXT", read_text(side) + "\n"
            with gdal.View({Path("a.tif"): carrier([]), Path(name): text.encode()}).opened() as dataset:
                if not (fields := grid_fields(dataset, source.shape[1:])):
                    raise Refusal(f"{side} holds no complete set of RPCs. Correct or remove it.")
            source = replace(source, **fields, paths=(*source.paths, side))
    return source


def stale_files(path: Path) -> list[Path]:
    """The side files that describe the file at `path` and no other."""
    own = [f"{path.suffix}{ending}" for ending in (".aux.xml", ".aux", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")]
    # a.tfw serves a.tiff as well as a.tif.
    alone = path.exists() and all(other.samefile(path) for other in beside(path, ".tif", ".tiff"))
    return beside(path, *own, *(_world_endings(path) if alone else []))


def beside(path: Path, *endings: str) -> list[Path]:
    """The files that have one of `endings` after the stem of `path`, in either case, in that order."""
    spellings = (
        spelling
        for ending in endings
        for spelling in (ending, ending.upper(), ending.replace(path.suffix.lower(), path.suffix, 1))
    )
    files = (path.with_name(name) for name in dict.fromkeys(path.stem + spelling for spelling in spellings))
    return [file for file in files if os.path.isfile(file)]  # noqa: PTH113 (Path's raises if a name is too long)


def _world_endings(path: Path) -> list[str]:
    suffix = path.suffix.lower()
    return [f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w"] if len(suffix) > 2 else []


@contextmanager
def or_left_out(side: Path) -> Iterator[None]:
    try:
        with decoding(side):
            yield
    except Refusal as error:
        warn(f"an image is read without its side file. {error}")
