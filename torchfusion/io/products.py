"""HDF5 and netCDF files, and the products that keep their axes, scale or grid in a way of their own."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from affine import Affine

from . import gdal
from .containers import Attributes, Variable, Variables, list_variables, plain
from .errors import damaged
from .georeference import DEGREES, Georeference, epsg_keys
from .raster import Source
from .variables import LAST, open_cube, open_variables

_PRISMA_CUBE = re.compile(r"(HDFEOS/SWATHS/PRS_L(\w+)_[HP](?:CO|RC))/Data Fields/(VNIR_|SWIR_|)Cube")
# Each error matrix, and its codes for what was not measured: invalid or defective, saturated, and not a number.
_PRISMA_ERRORS = {"PIXEL_L2_ERR_MATRIX": (1, 3), "PIXEL_SAT_ERR_MATRIX": (1, 2, 4)}
PRISMA_FULL_SCALE = 65535
GEOLOCATION_POINTS = 32  # along each side; they are float32, so good to half a metre each


def open_hdf5(path: Path, variable: str | None, band_axis: int | None) -> Source:
    variables = list_variables(path)
    spectrum = sorted((name for name in variables if re.search("_HCO/Data Fields/(VN|SW)IR_Cube$", name)), reverse=True)
    by_gdal = sorted((name for name in variables if re.fullmatch(r"Band\d+", name)), key=lambda name: int(name[4:]))
    neon = [name for name in variables if name.endswith("/Reflectance/Reflectance_Data")]
    wanted = variable or ",".join(spectrum or by_gdal or neon) or None
    is_prisma = any(map(_PRISMA_CUBE.fullmatch, variables))

    def mend(source: Source, variable: Variable, variables: Variables) -> Source:
        if match := _PRISMA_CUBE.fullmatch(variable.name):
            return _as_prisma(source, match, variables, [variables[name] for name in spectrum])
        return (_as_neon if variable.name in neon else _on_map)(source, variable, variables)

    # PRISMA's cubes are (rows, bands, columns).
    return open_variables(path, variables, wanted, 1 if is_prisma else LAST if neon else band_axis, mend=mend)


def _as_prisma(source: Source, match: re.Match[str], variables: Variables, spectrum: list[Variable]) -> Source:
    """The bands run from long waves to short. Unused ones have a wavelength of 0."""
    swath, level, detector = match[1], match[2], (match[3][:4] or "pan").capitalize()
    product = variables[match[0]].product
    scale, offset = 1 / product.get(f"ScaleFactor_{detector}", [1])[0], -product.get(f"Offset_{detector}", [0])[0]
    if f"L2Scale{detector}Max" in product:
        offset, top = (float(product[f"L2Scale{detector}{end}"][0]) for end in ("Min", "Max"))
        scale = (top - offset) / PRISMA_FULL_SCALE
    matrices = ((variables.get(f"{swath}/Data Fields/{match[3]}{name}"), bad) for name, bad in _PRISMA_ERRORS.items())
    errors = [(open_cube(matrix, {}, 1), bad) for matrix, bad in matrices if matrix]
    others = [open_cube(cube, {}, 1) for cube in spectrum if cube.name.startswith(swath) and cube.name != match[0]]
    wavelengths, bands = product.get(f"List_Cw_{detector}"), source.shape[0]
    if wavelengths is not None and len(wavelengths) != bands:
        raise damaged(source.paths[0], f"{len(wavelengths)} wavelengths for the {bands} {detector} bands")
    source = replace(
        source,
        decode=partial(_prisma_window, source, others, errors),
        scale=np.full(bands, scale, float),
        offset=np.full(bands, offset, float),
        wavelengths=None if wavelengths is None else wavelengths.astype(float),
        fwhm=product.get(f"List_Fwhm_{detector}"),
        georeference=_prisma_grid(source, swath, variables, product, spectrum) if level == "2D" else None,
    )
    return source if wavelengths is None else source.of_bands([i for i in wavelengths.argsort() if wavelengths[i] > 0])


def _prisma_window(
    cube: Source, others: list[Source], errors: list[tuple[Source, tuple[int, ...]]], rows: slice, columns: slice
) -> np.ndarray:
    """Zero fills the map around the scene, and lost frames. In some bands only, it is a dark pixel."""
    values = cube.decode(rows, columns)
    empty = ~values.any(0)
    for other in others if empty.any() else ():
        empty &= ~other.decode(rows, columns).any(0)
    flagged = [np.isin(matrix.decode(rows, columns), bad) for matrix, bad in errors]
    return np.ma.masked_array(values, np.any([np.broadcast_to(empty, values.shape), *flagged], 0))


def _prisma_grid(
    cube: Source, swath: str, variables: Variables, product: Attributes, spectrum: list[Variable]
) -> Georeference | None:
    """By each pixel's latitude and longitude. Failing those, by the corners of the spectral cubes' ground."""
    if "Epsg_Code" not in product:
        return None
    metres = replace(DEGREES, crs=epsg_keys(int(product["Epsg_Code"][0]), projected=True))
    fields = [variables.get(f"{swath}/Geolocation Fields/{name}") for name in ("Latitude", "Longitude")]
    corners = [f"Product_{corner}corner_{axis}" for axis in ("easting", "northing") for corner in ("UL", "LR")]
    if all(field and field.shape == cube.shape[1:] for field in fields):
        picked = tuple(slice(0, side, -(-side // GEOLOCATION_POINTS)) for side in cube.shape[1:])
        latitude, longitude = (field[picked] for field in fields if field)
        known = (np.abs(latitude) <= 90) & ((latitude != 0) | (longitude != 0))
        rows, columns = np.mgrid[picked][:, known] + 0.5
        x, y = DEGREES.coordinates(latitude[known], longitude[known], like=metres)
    elif set(corners) <= product.keys():  # they are the centres of the outer pixels
        x, y = np.reshape([product[name][0] for name in corners], (2, 2)).astype(float)
        sides = zip(spectrum[0].shape[::2] if spectrum else cube.shape[1:], cube.shape[1:], strict=True)
        rows, columns = (np.array([0.5, coarse - 0.5]) * own / coarse for coarse, own in sides)
    else:
        return None
    # A pixel's size is a round number.
    across, down = (round(float(np.polyfit(*pair, 1)[0]), 2) for pair in ((columns, x), (rows, y)))
    west, north = float(np.mean(x - across * columns)), float(np.mean(y - down * rows))
    return replace(metres, transform=(across, 0, round(west, 1), 0, down, round(north, 1)))


def _as_neon(source: Source, variable: Variable, variables: Variables) -> Source:
    """Its grid is ENVI's map info, as text. The pixels are stored north up."""
    group = f"{variable.name.rpartition('/')[0]}/Metadata/Coordinate_System/"
    said = plain({name.removeprefix(group): it[()] for name, it in variables.items() if name.startswith(group)})
    said |= variable.attributes
    grid, factor = None, float(np.ravel(said.get("Scale_Factor", 0))[0])
    if "Map_Info" in said:
        column, row, x, y, width, height = map(float, said["Map_Info"].split(",")[1:7])
        keys = epsg_keys(int(np.ravel(said["EPSG Code"])[0]), projected=True) if "EPSG Code" in said else ()
        grid = Georeference((width, 0, x, 0, -height, y), keys).moved(Affine.translation(1 - column, 1 - row))
    nodata = (*source.nodata, *map(float, np.ravel(said.get("Data_Ignore_Value", ()))))
    return replace(source, georeference=grid, nodata=nodata, reflectance_scale=factor or None)


def _on_map(source: Source, variable: Variable, variables: Variables) -> Source:
    """EMIT stores the swath as it was scanned, with a table of the swath pixel that lies in each cell of a map."""
    product = variable.product
    rows, columns, latitudes = (variables.get(f"location/{name}") for name in ("glt_y", "glt_x", "lat"))
    if not (rows and columns and "geotransform" in product) or (latitudes and latitudes.shape != source.shape[1:]):
        return source
    system = gdal.system(product.get("spatial_ref", 4326))
    return replace(
        source,
        shape=(source.shape[0], rows.shape[0], rows.shape[1]),
        decode=partial(_looked_up, source, (rows, columns)),
        georeference=Georeference.of(Affine.from_gdal(*product["geotransform"].tolist()), system),
    )


def _looked_up(swath: Source, tables: tuple[Variable, Variable], rows: slice, columns: slice) -> np.ndarray:
    """The tables count from 1, and have 0 outside the swath."""
    down, across = (table[rows, columns].astype(int) - 1 for table in tables)
    inside = (down >= 0) & (across >= 0)
    window = np.zeros((swath.shape[0], *inside.shape), swath.stored_dtype)
    if inside.any():
        down, across = down[inside], across[inside]
        part = swath.decode(slice(down.min(), down.max() + 1), slice(across.min(), across.max() + 1))
        window[:, inside] = part[:, down - down.min(), across - across.min()]
    return np.ma.masked_array(window, np.broadcast_to(~inside, window.shape))
