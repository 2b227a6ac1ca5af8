"""TIFF and GeoTIFF, through tifffile."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from . import geotiff_tags
from .arrays import FIRST, LAST, Choice, evident_band_axis
from .errors import Refusal, damaged
from .raster import Metadata, Source
from .tiff_pages import Page, check_complete, read_page, tiff_file

ALPHA_SAMPLES = (1, 2)  # associated and unassociated, in the ExtraSamples tag
PALETTE = 3
# Side of the central window that tells an alpha band from a measured one.
ALPHA_PROBE = 256
# Small enough that a later windowed read takes little more than it needs.
STRIP_ROWS = 16
# A classic TIFF ends at 4 GB; this leaves room for its tags.
BIGTIFF_BYTES = 2**32 - 2**26


def open_tiff(path: Path, choice: Choice) -> Source:
    with tiff_file(path) as file:
        pages, mask = _image_pages(path, file)
        first = pages[0]
        tags = _tags(first)
        bands = _measured_samples(first)
        items = [geotiff_tags.read_band_items(_tags(page), first.samplesperpixel) for page in pages]
        shape = (len(pages) * len(bands), first.imagelength, first.imagewidth)
        nodata = geotiff_tags.read_nodata(tags)
        decode = _Pages(path, tuple(page.index for page in pages), bands, mask, sparse_is_missing=bool(nodata))
        if len(pages) > 1 and first.samplesperpixel == 1 and _bands_are_last(shape, file.is_shaped, choice):
            return Source((shape[2], *shape[:2]), first.dtype, _PagesAsRows(decode, shape[2]), nodata, paths=(path,))
        band_items = [page[band] for page in items for band in bands]
        good = geotiff_tags.band_numbers(band_items, "bbl", 1)
        return Source(
            shape,
            first.dtype,
            decode,
            nodata,
            scale=geotiff_tags.band_numbers(band_items, "scale", 1),
            offset=geotiff_tags.band_numbers(band_items, "offset", 0),
            wavelengths=geotiff_tags.band_wavelengths(band_items),
            georeference=geotiff_tags.read_georeference(tags),
            bad_bands=() if good is None else tuple(np.flatnonzero(good == 0).tolist()),
            paths=(path,),
        )


def write_tiff(path: Path, data: np.ndarray, metadata: Metadata) -> None:
    bands = len(data)
    layout = {"planarconfig": "separate"} if bands > 1 else {}
    image = data if bands > 1 else data[0]
    _write(path, image, bands, metadata, bigtiff=data.nbytes > BIGTIFF_BYTES, rowsperstrip=STRIP_ROWS, **layout)


def write_tiled_tiff(
    path: Path, tiles: Iterator[np.ndarray], shape: tuple[int, ...], dtype: np.dtype, tile: int, metadata: Metadata
) -> None:
    """`tiles` gives (tile, tile, bands) arrays, row by row."""
    bands, height, width = shape
    layout = {"shape": (height, width, bands), "planarconfig": "contig"} if bands > 1 else {"shape": (height, width)}
    _write(path, tiles, bands, metadata, bigtiff=True, dtype=dtype, tile=(tile, tile), maxworkers=1, **layout)


def _write(path: Path, data: Any, bands: int, metadata: Metadata, **layout: Any) -> None:
    import tifffile

    # Left to itself, tifffile takes three bands for RGB and a fourth for alpha.
    tags = geotiff_tags.tags_for(metadata, bands)
    tifffile.imwrite(
        path, data, photometric="minisblack", metadata=None, software="torchfusion", extratags=tags, **layout
    )


def _tags(page: Page) -> dict[int, Any]:
    return {tag.code: tag.value for tag in page.tags if tag.code >= geotiff_tags.PIXEL_SCALE}


def _image_pages(path: Path, file: Any) -> tuple[list[Page], int | None]:
    """The full-size pages, without overviews and thumbnails, and the index of their mask if there is one."""
    full = [page for page in file.pages if not page.is_reduced]
    images = [page for page in full if not page.is_mask]
    if not images:
        raise damaged(path, "it holds no image")
    first = max(images, key=lambda page: page.imagelength * page.imagewidth)
    pages = [page for page in images if page.shaped == first.shaped]
    if first.dtype is None or first.imagedepth > 1 or any(page.dtype != first.dtype for page in pages):
        raise Refusal(f"{path} is a volume or mixes sample types. Save it as a plain multi-band TIFF.")
    if first.photometric == PALETTE:
        raise Refusal(f"{path} holds indices into a colour palette, not measurements. Expand it to RGB first.")
    if len(pages) == 1 and (file.is_imagej or file.is_shaped) and file.series[0].size > first.size:
        raise Refusal(f"{path} describes only the first page of its stack. Save it as a BigTIFF or as ENVI.")
    masks = [page for page in full if page.is_mask and page.shape == (first.imagelength, first.imagewidth)]
    for page in pages + masks:
        check_complete(path, page)
    return pages, masks[0].index if masks else None


def _measured_samples(page: Page) -> tuple[int, ...]:
    """The samples of a page that are not alpha."""
    samples = range(page.samplesperpixel)
    extra = zip(reversed(samples), reversed(page.extrasamples), strict=False)
    alpha = [sample for sample, kind in extra if kind in ALPHA_SAMPLES and _looks_like_alpha(page, sample)]
    return tuple(sample for sample in samples if sample not in alpha)


def _looks_like_alpha(page: Page, sample: int) -> bool:
    """GDAL and tifffile label a fourth band as alpha by default, even near infrared. True alpha is mostly on or off."""
    height, width = min(page.imagelength, ALPHA_PROBE), min(page.imagewidth, ALPHA_PROBE)
    top, left = (page.imagelength - height) // 2, (page.imagewidth - width) // 2
    window = np.zeros((page.samplesperpixel, height, width), page.dtype)
    read_page(page, slice(top, top + height), slice(left, left + width), window)
    visible = window[sample][window[sample] != 0]
    return not visible.size or np.mean(visible == visible.max()) > 0.5


def _bands_are_last(shape: tuple[int, int, int], saved_from_array: bool, choice: Choice) -> bool:
    """Given a (height, width, bands) array, tifffile and scikit-image write one page per row."""
    axis = evident_band_axis(shape, FIRST) if choice.band_axis is None else choice.band_axis
    return saved_from_array and axis in (LAST, -1)


@dataclass(frozen=True)
class _Pages:
    path: Path
    indices: tuple[int, ...]
    samples: tuple[int, ...]  # those of each page that are bands; the others are alpha
    mask: int | None
    sparse_is_missing: bool

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        size = (rows.stop - rows.start, columns.stop - columns.start)
        with tiff_file(self.path) as file:
            pages = [file.pages[index] for index in self.indices]
            window = np.zeros((len(pages), pages[0].samplesperpixel, *size), pages[0].dtype)
            for page, part in zip(pages, window, strict=True):
                if self.sparse_is_missing and not all(page.databytecounts):
                    part[:] = np.array(geotiff_tags.read_nodata(_tags(pages[0]))).astype(part.dtype)
                read_page(page, rows, columns, part)
            visible = np.ones((1, *size), bool)
            if self.mask is not None:
                read_page(file.pages[self.mask], rows, columns, visible)
        if len(self.samples) < window.shape[1]:
            visible &= np.delete(window, self.samples, axis=1).all(axis=(0, 1))
            window = window[:, self.samples]
        bands = window.reshape(-1, *size)
        return bands if visible.all() else np.ma.masked_array(bands, np.broadcast_to(~visible, bands.shape))


@dataclass(frozen=True)
class _PagesAsRows:
    pages: _Pages
    bands: int

    def __call__(self, rows: slice, columns: slice) -> np.ndarray:
        return replace(self.pages, indices=self.pages.indices[rows])(columns, slice(0, self.bands)).transpose(2, 0, 1)
