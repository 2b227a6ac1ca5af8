"""The TIFF tags that carry georeferencing (GeoTIFF) and band metadata (GDAL), read and written."""

import re
from collections.abc import Mapping, Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .georeference import RASTER_TYPE, Georeference, KeyValue
from .raster import Metadata
from .wavelengths import nanometres_per_unit, to_nanometres

PIXEL_SCALE, TIEPOINT, TRANSFORMATION = 33550, 33922, 34264
KEY_DIRECTORY, DOUBLE_PARAMETERS, ASCII_PARAMETERS = 34735, 34736, 34737
GDAL_METADATA, GDAL_NODATA = 42112, 42113
PIXEL_IS_AREA, PIXEL_IS_POINT = 1, 2

Tag = tuple[int, str, int, Any, bool]  # as tifffile's `extratags`
BandItems = Sequence[Mapping[str, str]]

_DESCRIBED_WAVELENGTH = re.compile(r"(\d+(?:\.\d+)?)\s*(nm|nanomet|[uµμ]m|micromet)", re.IGNORECASE)


def read_georeference(tags: Mapping[int, Any]) -> Georeference | None:
    """The affine grid, or None if there is none (ground control points alone do not make one)."""
    if TRANSFORMATION in tags:
        a, b, _, c, d, e, _, f = np.ravel(tags[TRANSFORMATION])[:8].tolist()
    elif PIXEL_SCALE in tags and TIEPOINT in tags:
        column, row, _, x, y = np.ravel(tags[TIEPOINT])[:5].tolist()
        a, b, d, e = tags[PIXEL_SCALE][0], 0.0, 0.0, -tags[PIXEL_SCALE][1]
        c, f = x - a * column, y - e * row
    else:
        return None
    if a * e == b * d:
        return None
    keys = _read_keys(tags)
    if keys.pop(RASTER_TYPE, PIXEL_IS_AREA) == PIXEL_IS_POINT:
        c, f = c - (a + b) / 2, f - (d + e) / 2
    return Georeference((a, b, c, d, e, f), tuple(sorted(keys.items())))


def _read_keys(tags: Mapping[int, Any]) -> dict[int, KeyValue]:
    entries = np.reshape(tags.get(KEY_DIRECTORY, ()), (-1, 4))[1:].tolist()
    keys: dict[int, KeyValue] = {}
    for key, location, count, value in entries:
        if key and location == 0:
            keys[key] = value
        elif location == DOUBLE_PARAMETERS:
            keys[key] = tuple(np.ravel(tags[location])[value : value + count].tolist())
        elif location == ASCII_PARAMETERS:
            text = tags.get(location, "").encode()[value : value + count]
            keys[key] = text.decode("ascii", errors="ignore").removesuffix("|")
    return keys


def read_nodata(tags: Mapping[int, Any]) -> tuple[float, ...]:
    try:
        return (float(tags[GDAL_NODATA].replace(",", ".")),)
    except (KeyError, ValueError):  # absent, or one of the many spellings of NaN
        return ()


def read_band_items(tags: Mapping[int, Any], samples: int) -> list[dict[str, str]]:
    """GDAL's metadata items for each sample of a page, by lower-case name."""
    items: list[dict[str, str]] = [{} for _ in range(samples)]
    shared = {}
    for item in ElementTree.fromstring(tags.get(GDAL_METADATA) or "<none/>").iter("Item"):
        name, sample = item.get("name", "").lower(), int(item.get("sample", -1))
        if name in ("scale", "offset") and item.get("role") != name:
            continue
        if 0 <= sample < samples:
            items[sample][name] = item.text or ""
        elif name == "wavelength_units" or (name == "wavelength" and samples == 1):
            shared[name] = item.text or ""
    return [shared | band for band in items]


def band_numbers(items: BandItems, name: str, default: float) -> np.ndarray | None:
    """One number per band, or None if no band has the item."""
    if not any(name in band for band in items):
        return None
    return np.array([float(band.get(name, default)) for band in items])


def band_wavelengths(items: BandItems) -> np.ndarray | None:
    found = [pair for pair in map(_band_wavelength, items) if pair]
    if len(found) < len(items):
        return None
    values, units = zip(*found, strict=True)
    if len(set(units)) == 1:
        return to_nanometres(values, units[0])
    return to_nanometres([value * nanometres_per_unit(value, unit) for value, unit in found], "nm")


def _band_wavelength(band: Mapping[str, str]) -> tuple[float, str] | None:
    for name, unit in (("wavelength", band.get("wavelength_units", "")), ("central_wavelength_um", "um")):
        if number := re.match(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*(.*)", band.get(name, ""), re.IGNORECASE):
            return float(number[1]), number[2] or unit
    described = _DESCRIBED_WAVELENGTH.search(band.get("description", ""))
    return (float(described[1]), described[2]) if described else None


def tags_for(metadata: Metadata, bands: int) -> list[Tag]:
    """Everything that a written file says beside its pixels."""
    tags: list[Tag] = [(GDAL_NODATA, "s", 0, "nan", True)]
    if metadata.georeference:
        tags += _grid_tags(metadata.georeference) + _key_tags(metadata.georeference)
    if metadata.wavelengths is not None or metadata.bad_bands:
        tags.append((GDAL_METADATA, "s", 0, _band_xml(metadata, bands), True))
    return tags


def _grid_tags(georeference: Georeference) -> list[Tag]:
    a, b, c, d, e, f = georeference.transform
    if b == d == 0 and a > 0 > e:
        return [(PIXEL_SCALE, "d", 3, (a, -e, 0), True), (TIEPOINT, "d", 6, (0, 0, 0, c, f, 0), True)]
    return [(TRANSFORMATION, "d", 16, (a, b, 0, c, d, e, 0, f, 0, 0, 0, 0, 0, 0, 0, 1), True)]


def _key_tags(georeference: Georeference) -> list[Tag]:
    if not georeference.crs:
        return []
    keys = dict(georeference.crs) | {RASTER_TYPE: PIXEL_IS_AREA}
    directory, text = [1, 1, 0, len(keys)], ""
    doubles: list[float] = []
    for key, value in sorted(keys.items()):
        if isinstance(value, str):
            directory += [key, ASCII_PARAMETERS, len(value) + 1, len(text)]
            text += value + "|"
        elif isinstance(value, tuple):
            directory += [key, DOUBLE_PARAMETERS, len(value), len(doubles)]
            doubles += value
        else:
            directory += [key, 0, 1, value]
    tags: list[Tag] = [
        (KEY_DIRECTORY, "H", len(directory), directory, True),
        (DOUBLE_PARAMETERS, "d", len(doubles), doubles, True),
        (ASCII_PARAMETERS, "s", 0, text, True),
    ]
    return [tag for tag in tags if tag[3]]


def _band_xml(metadata: Metadata, bands: int) -> str:
    root = ElementTree.Element("GDALMetadata")

    def add(band: int, name: str, text: str, **attributes: str) -> None:
        ElementTree.SubElement(root, "Item", {"name": name, "sample": str(band), **attributes}).text = text

    for band in range(bands):
        if metadata.wavelengths is not None:
            wavelength = float(metadata.wavelengths[band])
            add(band, "wavelength", repr(wavelength))
            add(band, "wavelength_units", "Nanometers")
            add(band, "CENTRAL_WAVELENGTH_UM", f"{wavelength / 1e3:.9g}", domain="IMAGERY")
            add(band, "DESCRIPTION", f"{wavelength:.6g} nm", role="description")
        if metadata.bad_bands:
            add(band, "bbl", "0" if band in metadata.bad_bands else "1")
    return ElementTree.tostring(root, encoding="unicode")
