"""What GDAL knows of an image beside its pixels, as the fields of a `Source`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import gdal
from .cells import number
from .georeference import Georeference, Rpcs
from .wavelengths import nanometres_per_unit, to_nanometres

# Our own item: GDAL's scale and offset include a division by it, which `Source` leaves undone, as it does for ENVI.
REFLECTANCE_ITEM = "TORCHFUSION_REFLECTANCE_SCALE"

Band = Mapping[str, Any]
Fields = dict[str, Any]

_QUANTITY = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?)\s*(.*)", re.IGNORECASE)
_DESCRIBED_WAVELENGTH = re.compile(r"(\d+(?:\.\d+)?)\s*(nm|nanomet|[uµμ]m|micromet)", re.IGNORECASE)


def bands_of(dataset: gdal.Dataset) -> list[Band]:
    """Each band's metadata items, by lower-case name. Its scale, offset, name and colour are there if it has any."""
    own = _items(dataset, 0)
    factor = float(own.get(REFLECTANCE_ITEM.lower(), 1))
    names = ("wavelength_units", REFLECTANCE_ITEM.lower(), *(["wavelength", "fwhm"] if dataset.count == 1 else []))
    shared = {name: own[name] for name in names if name in own}
    columns = dataset.indexes, dataset.scales, dataset.offsets, dataset.descriptions, dataset.colorinterp
    return [
        shared
        | _items(dataset, index)
        # Rounded, so that a scale that was divided by the factor comes back as it was.
        | stated(scale=None if scale * factor == 1 else scale if factor == 1 else float(f"{scale * factor:.15g}"))
        | stated(offset=offset * factor or None, description=name or None)
        | stated(colour=None if colour.name in ("undefined", "gray", "palette", "alpha") else colour.name)
        for index, scale, offset, name, colour in zip(*columns, strict=True)
    ]


def band_fields(bands: Sequence[Band]) -> Fields:
    """Only the fields on which the bands have something to say."""
    names, colours = (tuple(band.get(name, "") for band in bands) for name in ("description", "colour"))
    wavelengths, fwhm = _spectrum(bands)
    unnamed = not any(names) or names == wavelength_names(wavelengths)
    factor = number(bands[0].get(REFLECTANCE_ITEM.lower(), "")) or 0
    return stated(
        scale=_numbers(bands, "scale", 1),
        offset=_numbers(bands, "offset", 0),
        wavelengths=wavelengths,
        fwhm=fwhm,
        band_names=None if unnamed else names,
        colours=colours if any(colours) else None,
        bad_bands=tuple(index for index, band in enumerate(bands) if float(band.get("bbl", 1)) == 0) or None,
        reflectance_scale=factor if factor > 0 else None,
    )


def grid_fields(dataset: gdal.Dataset, size: tuple[int, ...]) -> Fields:
    """Ground control points alone make no grid."""
    rpcs, system = dataset.tags(ns="RPC"), dataset.crs
    if dataset.driver == "ENVI" and system and not (system.is_projected or system.is_geographic):
        system = None  # GDAL makes up a local one for any name that it does not know
    return stated(
        georeference=Georeference.of(dataset.transform, system),
        rpcs=Rpcs(rpcs, size) if {"LINE_OFF", "SAMP_OFF", "LINE_NUM_COEFF"} <= rpcs.keys() else None,
    )


def wavelength_names(wavelengths: np.ndarray | None) -> tuple[str, ...]:
    """What a written file calls bands that have no names."""
    return () if wavelengths is None else tuple(f"{wavelength:.6g} nm" for wavelength in wavelengths)


def stated(**fields: Any) -> Fields:
    return {name: value for name, value in fields.items() if value is not None}


def _items(dataset: gdal.Dataset, index: int) -> dict[str, Any]:
    """Of every domain of a band, where the default one prevails. Band 0 is the dataset, with only its default one."""
    domains = [*filter(str.isalnum, dataset.tag_namespaces(index) if index else ()), None]
    return {name.lower(): value for domain in domains for name, value in dataset.tags(index, ns=domain).items()}


def _numbers(bands: Sequence[Band], name: str, default: float) -> np.ndarray | None:
    values = np.array([band.get(name, default) for band in bands], float)
    return None if (values == default).all() else values


def _spectrum(bands: Sequence[Band]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The wavelengths and the widths, in nm. The item "fwhm" is in the wavelength's unit."""
    found = [pair for pair in map(_wavelength, bands) if pair]
    if len(found) < len(bands):
        return None, None
    values, units = zip(*found, strict=True)
    if len(set(units)) == 1:
        centres = to_nanometres(values, units[0])
    else:
        centres = to_nanometres([value * nanometres_per_unit(value, unit) for value, unit in found], "nm")
    for name, factor in () if centres is None else (("fwhm", centres / values), ("fwhm_um", 1e3)):
        if all(widths := [_QUANTITY.match(str(band.get(name, ""))) for band in bands]):
            return centres, np.array([float(width[1]) for width in widths if width]) * factor
    return centres, None


def _wavelength(band: Band) -> tuple[float, str] | None:
    for name, unit in (("wavelength", band.get("wavelength_units", "")), ("central_wavelength_um", "um")):
        if quantity := _QUANTITY.match(str(band.get(name, ""))):
            return float(quantity[1]), quantity[2] or unit
    described = _DESCRIBED_WAVELENGTH.search(band.get("description", ""))
    return (float(described[1]), described[2]) if described else None
