"""The only door to GDAL.

Left to itself, GDAL opens whatever a file or its neighbours name, with any of its drivers, and some of those fetch URLs
or run code. Here it gets the drivers that we name, and a folder in memory with only the files that we choose.
"""

import hashlib
import os
import re
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

from .errors import Refusal

Dataset = Any  # rasterio's, which is imported late
CRS = Any
Files = Mapping[Path, bytes | None]  # each with what GDAL finds in its place; None for the file as it is

VRT_SOURCE = "vrt://FOLDER/"  # in a VRT of ours, this goes before a `name_of`
_SETTINGS = {
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "GDAL_HTTP_PROXY": "none://none",  # a scheme that curl refuses
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # it takes a file that is cut short for whole
    "GTIFF_DIRECT_IO": "YES",  # one strip may be a whole band, and only the window is wanted
    "GTIFF_REPORT_COMPD_CS": "YES",  # keeps the vertical part of a CRS
}


class View(NamedTuple):
    """What GDAL is shown: the first of `files` to open, and the others around it."""

    files: Files
    drivers: Sequence[str] = ("GTiff",)
    prefix: str = ""  # one of the driver's, such as "GTIFF_RAW:"
    head: bytes = b""  # in place of the first bytes of the first file

    @property
    def path(self) -> Path:
        return next(iter(self.files))

    @contextmanager
    def opened(self) -> Iterator[Dataset]:
        from rasterio.io import DatasetReader, MemoryFile

        folder, linked = uuid.uuid4().hex, None in self.files.values()
        root = f"{'/vsisparse/' * linked}/vsimem/{folder}/"
        name, whole = self.prefix + root + name_of(self.path), linked and self.path.is_dir()
        with environment(alone=whole), ExitStack() as stack:

            def held(content: bytes, place: str) -> str:
                dirname, _, filename = place.rpartition("/")
                return stack.enter_context(MemoryFile(content, dirname=dirname, filename=filename)).name

            for path, content in () if whole else self.files.items():
                start = self.head * (path == self.path) if content is None else content
                start = start.replace(VRT_SOURCE.encode(), f"vrt://{root}".encode())
                if linked:
                    regions = [(held(start, f"{folder}-held/{name_of(path)}"), 0, len(start))] if start else []
                    start = _link(regions + [(str(path), len(start), path.stat().st_size)] * (content is None))
                held(start, f"{folder}/{name_of(path)}")
            dataset = stack.enter_context(DatasetReader(str(self.path) if whole else name, driver=list(self.drivers)))
            if dataset.tags(ns="OVERVIEWS"):  # GDAL would open that with any driver, as soon as it looked for a mask
                raise Refusal(f"{self.path} names another file for its overviews. Export it without.")
            yield dataset


def environment(*, alone: bool = False) -> Any:
    """A dataset that is opened `alone` sees no side file. That is for a folder, which cannot be linked."""
    import rasterio

    # rasterio warns of each file with no grid. This matches our own calls alone; `catch_warnings` is not thread-safe.
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning, module=r"torchfusion\.io\.")
    return rasterio.Env(
        **_SETTINGS, GDAL_PAM_ENABLED=not alone, GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR" * alone or "NO"
    )


@lru_cache
def system(name: str | int) -> CRS:
    """From WKT or an EPSG code. GDAL's own parser of either would also fetch a URL."""
    from rasterio.crs import CRS

    return CRS.from_wkt(name) if isinstance(name, str) else CRS.from_epsg(name)


def name_of(path: Path) -> str:
    """In GDAL's folder. Neighbours stay neighbours, and no character is left that GDAL would take for syntax."""
    name = re.sub("[?<\\\\\ud800-\udfff]", "_", path.name)
    return f"{hashlib.sha256(os.fsencode(path.parent)).hexdigest()[:16]}/{name}"


def _link(regions: list[tuple[str, int, int]]) -> bytes:
    """GDAL's sparse file serves as a symbolic link: each region is the bytes from `start` to `stop` of another file."""
    parts = (
        f"<SubfileRegion><Filename>{escape(name)}</Filename><RegionLength>{stop - start}</RegionLength>"
        f"<SourceOffset>{start}</SourceOffset><DestinationOffset>{start}</DestinationOffset></SubfileRegion>"
        for name, start, stop in regions
    )
    return os.fsencode(f"<VSISparseFile>{''.join(parts)}</VSISparseFile>")
