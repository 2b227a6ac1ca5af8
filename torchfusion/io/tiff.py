"""TIFF and GeoTIFF. GDAL reads the pages that tifffile finds: left alone, it would take a stack for its first page."""

import logging
import math
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from . import gdal
from .band_files import stack
from .cells import number
from .errors import Refusal, damaged, require_length
from .gdal_images import described, open_with_gdal
from .georeference import IDENTITY, Georeference
from .geotiff_tags import NODATA, TRANSFORMATION, carrier, tags_of
from .other_formats import ORIENTATION, upright
from .raster import Source, require_memory
from .side_files import with_side_files
from .variables import FIRST, LAST, evident_band_axis

Page = Any  # tifffile.TiffPage, which is imported late
CMYK = 5  # a photometric interpretation. MATLAB gives it to any four bands, and GDAL would turn those into RGBA.


def open_tiff(path: Path, variable: str | None, band_axis: int | None) -> Source:
    with _tiff_file(path) as file:
        pages = _image_pages(path, file)
        first = pages[0]
        # Given a (height, width, bands) array, tifffile and scikit-image write one page per row.
        shape = (len(pages), first.imagelength, first.imagewidth)
        axis = evident_band_axis(shape, FIRST) if band_axis is None else band_axis
        if len(pages) > 1 and first.samplesperpixel == 1 and file.is_shaped and axis in (LAST, -1):
            decode = partial(_pages_as_rows, path, [page.index for page in pages])
            return Source((shape[2], *shape[:2]), first.dtype, decode, _nodata(first), paths=(path,))
        sources = [_open_page(path, page, page is first) for page in pages]
        return upright(sources[0] if len(pages) == 1 else stack(sources), first.tags.valueof(ORIENTATION, 1))


def _open_page(path: Path, page: Page, is_first: bool) -> Source:
    # A later page is opened by a header that names it first. GDAL's GTIFF_DIR does not open our links.
    file, kind = page.parent, page.parent.tiff
    file.filehandle.seek(0)
    head = file.filehandle.read(kind.offsetsize) + struct.pack(kind.offsetformat, page.offset)
    view = gdal.View({path: None}, prefix="GTIFF_RAW:" * (page.photometric == CMYK), head=head)
    try:
        source = open_with_gdal(view) if is_first else described(view)
    except OSError as error:
        if "codec" not in str(error):
            raise
        tags = described(gdal.View({path: carrier(tags_of(page), page.samplesperpixel)}))
        shape = (page.samplesperpixel, page.imagelength, page.imagewidth)
        decode = partial(_whole_pages, path, [page.index])
        source = replace(tags, shape=shape, stored_dtype=page.dtype, decode=decode, decodes_whole=True)
        source = with_side_files(source, path)
    if source.former is None and NODATA in page.tags:
        source = replace(source, nodata=_nodata(page), fill_value=None)
    if source.georeference or page.tags.valueof(TRANSFORMATION) is None:
        return source
    # The identity is stated here, and is not GDAL's default. That makes it a grid, if it has a CRS.
    with gdal.View({path: carrier(tags_of(page))}).opened() as dataset:
        stated = replace(source, georeference=Georeference(IDENTITY).in_system(dataset.crs))
        return stated if dataset.crs else replace(source, former=stated)


def _nodata(page: Page) -> tuple[float, ...]:
    """GDAL would take a tag such as "None" for 0."""
    value = number(str(page.tags.valueof(NODATA, "")))
    return () if value is None else (value,)


@contextmanager
def _tiff_file(path: Path) -> Iterator[Any]:
    """An open `TiffFile`. tifffile logs a broken page or tag and carries on without it; here that is a refusal."""
    import tifffile

    errors: list[str] = []
    reader = threading.get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        ours = threading.get_ident() == reader  # all threads share the logger
        if ours and record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return not ours

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(intercept)
        if errors:  # the cause of any other failure in the block, too
            raise damaged(path, errors[0])


def _image_pages(path: Path, file: Any) -> list[Page]:
    """The full-size pages, without overviews, masks and thumbnails."""
    images = [page for page in file.pages if not (page.is_reduced or page.is_mask)]
    if not images:
        raise damaged(path, "it holds no image")
    first = max(images, key=lambda page: page.imagelength * page.imagewidth)
    pages = [page for page in images if page.shaped == first.shaped]
    if first.dtype is None or first.imagedepth > 1 or any(page.dtype != first.dtype for page in pages):
        raise Refusal(f"{path} is a volume or mixes sample types. Save it as a plain multi-band TIFF.")
    if len(pages) == 1 and (file.is_imagej or file.is_shaped) and file.series[0].size > first.size:
        raise Refusal(f"{path} describes only the first page of its stack. Save it as a BigTIFF or as ENVI.")
    for page in pages:  # GDAL would find out only as it read them, or take what is missing for sparse
        if len(page.dataoffsets) < math.prod(page.chunked):
            raise damaged(path, f"it lists {len(page.dataoffsets):,} of {math.prod(page.chunked):,} strips or tiles")
        require_length(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
        if page.is_final:
            require_length(path, page.nbytes)
    return pages


def _whole_pages(path: Path, indices: list[int], rows: slice, columns: slice) -> np.ndarray:
    with _tiff_file(path) as file:
        require_memory(file.pages[indices[0]].nbytes, path, "It is decoded whole: compress it with Deflate or ZSTD.")
        # Each is (planes, depth, height, width, samples).
        parts = [np.moveaxis(file.pages[i].asarray(squeeze=False)[:, 0, rows, columns], 3, 1) for i in indices]
    return np.concatenate(parts).reshape(-1, *parts[0].shape[2:])


def _pages_as_rows(path: Path, indices: list[int], rows: slice, columns: slice) -> np.ndarray:
    return _whole_pages(path, indices[rows], columns, slice(None)).transpose(2, 0, 1)
