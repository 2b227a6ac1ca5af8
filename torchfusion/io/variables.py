"""An array as an image: which of a file's it is, which axis holds the bands, and what CF's conventions add."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from affine import Affine

from ..core.axes import fill_values, image_axes
from . import gdal
from .band_files import stack
from .containers import Attributes, Variable, Variables, plain
from .description import Fields, band_fields
from .errors import Refusal
from .georeference import Georeference
from .raster import Raster, Source

FIRST, LAST = 0, 2
# Multispectral sensors have up to this many bands, and hardly any image is as narrow.
FEW_BANDS = 16
WAVELENGTH_NAMES = ("wavelengths", "wavelength", "wl", "wvl", "lambda")
_BAND_LISTS = {"wavelength": WAVELENGTH_NAMES, "fwhm": ("fwhm",), "bbl": ("good_wavelengths", "bbl")}
_AIDS = ("ancillary_variables", "coordinates")
# Coordinates make a grid if none lies further from it than this, in pixels, beyond their own rounding.
MAX_UNEVENNESS = 0.01


def open_variables(
    path: Path, variables: Variables, wanted: str | None, band_axis: int | None, usual: int = FIRST, mend: Any = None
) -> Source:
    """`wanted` may be `group/name`, the end of that, `name[3]` for one of a batch, or several with commas."""
    shapes = {name: variable.shape for name, variable in variables.items() if variable.dtype.kind in "buifc"}
    if wanted is None:  # an image's quality flags, and its latitudes, are no second image
        aids = " ".join(str(it.attributes.get(key)) for it in variables.values() for key in _AIDS).split()
        shapes = {name: shape for name, shape in shapes.items() if name not in aids}
    listed = [wanted] if wanted is None or wanted in shapes else wanted.split(",")
    sources = []
    for each in listed:
        name, item = _parsed(each, variables)
        variable = variables[_pick(path, shapes, name)]
        source = open_cube(variable, variables, band_axis, usual, item)
        source = mend(source, variable, variables) if mend else source  # by what its product states elsewhere
        named = len(listed) > 1 and source.shape[0] == 1
        sources.append(replace(source, band_names=(variable.name.rpartition("/")[2],)) if named else source)
    if len({source.shape[1:] for source in sources}) > 1:
        raise Refusal(f"The variables {wanted} of {path} differ in size. Name those of one size.")
    return sources[0] if len(sources) == 1 else stack(sources)


def _parsed(text: str | None, variables: Variables) -> tuple[str | None, int | None]:
    if text is None or text in variables:
        return text, None
    indexed = re.fullmatch(r"(.*)\[(\d+)\]", text.strip())
    name = (indexed[1] if indexed else text).strip().lstrip("/")
    endings = [full for full in variables if full.endswith(f"/{name}")]
    return endings[0] if name not in variables and len(endings) == 1 else name, int(indexed[2]) if indexed else None


def _pick(path: Path, shapes: Mapping[str, tuple[int, ...]], variable: str | None) -> str:
    if variable is not None and variable in shapes:
        return variable
    cubes = [name for name, shape in shapes.items() if len(shape) >= 3]
    images = cubes or [name for name, shape in shapes.items() if len(shape) == 2 and min(shape) > 1]
    if variable is None and len(images) == 1:
        return images[0]
    if not images:
        raise Refusal(f"{path} holds no numeric array with two or three axes. Save the image as a plain array.")
    problem = "holds several images" if variable is None else f"has no numeric variable {variable!r}"
    listing = ", ".join(f"{name} {shapes[name]}" for name in images)
    raise Refusal(f"{path} {problem}. Pick one with variable= (--variable): {listing}.")


def open_cube(
    variable: Variable, variables: Variables, band_axis: int | None, usual: int = FIRST, item: int | None = None
) -> Source:
    """With north up. `item` picks one of a batch or a time series."""
    listed = _beside(variable, variables, WAVELENGTH_NAMES)
    axes = _axes(variable, band_axis, usual, max(listed.shape) if listed else None)
    count = max((length for axis, length in enumerate(variable.shape) if axis not in axes), default=1)
    if (item is None and count > 1) or (item or 0) >= count:
        raise Refusal(
            f"{variable.name} in {variable.path} holds {count} images. Save one, or in a file of variables "
            f"pick it as in variable='{variable.name}[0]' ({variable.path.name}:{variable.name}[0])."
        )
    bands, height, width = (1, *(variable.shape[axis] for axis in axes))[-3:]
    fill = fill_values(variable.attributes)
    grid = _grid(variable, axes, variables)
    source = Source(
        (bands, height, width),
        variable.dtype,
        partial(_window, variable, axes, item or 0),
        tuple(value % 256**variable.dtype.itemsize for value in fill) if variable.is_unsigned else fill,
        decodes_whole=variable.decodes_whole,
        georeference=None if grid is None or grid.counts_pixels else grid,
        paths=(variable.path,),
        **_band_fields(variable, variables, bands),
    )
    return source.turned(True, False) if source.georeference and source.georeference.transform[4] > 0 else source


def labels_of(array: Any) -> Raster:
    """With no pixels: the grid and the wavelengths that an xarray's coordinates state, in the order that it has."""

    def as_variable(name: Any, each: Any) -> Variable:
        attributes = plain({"grid_mapping": each.encoding.get("grid_mapping"), **each.attrs})
        return Variable(
            Path(), str(name), each.shape, each.dtype, lambda *at: each.values[at[2]], each.dims, attributes
        )

    axes = image_axes(array.dims) or tuple(range(array.ndim))
    shape = (1, *(array.shape[axis] for axis in axes))[-3:]
    variable, variables = as_variable("", array), {name: as_variable(name, it) for name, it in array.coords.items()}
    fields = _band_fields(variable, variables, shape[0])
    bands: Fields = {name: fields.get(name) for name in ("wavelengths", "fwhm")}
    grid = _grid(variable, axes, variables) if image_axes(array.dims) else None
    return Raster(torch.empty(shape, device="meta"), georeference=grid, **bands)


def _window(variable: Variable, axes: tuple[int, ...], item: int, rows: slice, columns: slice) -> np.ndarray:
    """`axes` are the variable's (bands,) rows and columns. Any other axis is read at `item`."""
    wanted = dict(zip(axes[::-1], (columns, rows, slice(None)), strict=False))
    window = variable[tuple(wanted.get(axis, item) for axis in range(len(variable.shape)))]
    if window.dtype.kind == "c":  # MATLAB's listing does not tell
        raise Refusal(f"{variable.name} in {variable.path} is complex. Save its magnitude or its real part.")
    window = window.transpose([sorted(axes).index(axis) for axis in axes])
    return window.reshape(-1, *window.shape[-2:])


def _axes(variable: Variable, band_axis: int | None, usual: int, bands: int | None) -> tuple[int, ...]:
    """The (bands,) rows and columns. `usual` is where the format's users put the bands; `bands` are those listed."""
    shape = variable.shape
    if not 2 <= len(shape) <= 4:
        raise Refusal(f"{variable.name} in {variable.path} has the shape {shape}. Give one with two to four axes.")
    named = image_axes([name.rpartition("/")[2] for name in variable.dimensions])
    if named and (band_axis is None or len(shape) == 2):
        return named[-3:]
    if len(shape) == 2:
        return 0, 1
    cube, axes = shape[-3:], list(range(len(shape)))[-3:]
    if band_axis is None and bands and (cube[FIRST] == bands) != (cube[LAST] == bands):
        band_axis = FIRST if cube[FIRST] == bands else LAST
    if band_axis is None:
        band_axis = evident_band_axis(cube, usual)
    if band_axis is None:
        raise Refusal(
            f"{variable.path} holds an array of shape {cube}, which could have {cube[FIRST]} or {cube[LAST]} bands. "
            "Pass band_axis=0 (--band-axis 0) if the bands come first, or band_axis=2 if they come last."
        )
    return axes[band_axis], *(axis for axis in axes if axis != axes[band_axis])


def evident_band_axis(shape: tuple[int, ...], usual: int) -> int | None:
    """The band axis if the shape shows it, or at least agrees with the `usual` one."""
    first, middle, last = shape
    for axis, length, others in ((FIRST, first, (middle, last)), (LAST, last, (first, middle))):
        if length == 1 or (length <= FEW_BANDS and 4 * length <= min(others)):
            return axis
    if (first == middle) != (middle == last):
        return LAST if first == middle else FIRST
    shortest_side = min(middle, last)
    looks_first = 2 * first <= shortest_side
    if usual == LAST:
        return None if looks_first else LAST
    return FIRST if looks_first or first < min(shortest_side, FEW_BANDS + 1) else None


def _beside(variable: Variable, variables: Variables, names: tuple[str, ...]) -> Variable | None:
    """The list with one of these names that is as long as an axis of the variable, and nearest to it in the file."""
    group, lengths = variable.name.rpartition("/")[0], variable.shape if len(variable.shape) > 2 else (1,)
    lists = [
        other
        for name, other in variables.items()
        if name.rpartition("/")[2].lower() in names and other.dtype.kind in "buif" and other is not variable
        if max(other.shape, default=0) == np.prod(other.shape) and max(other.shape) in lengths
    ]
    own = [other for other in lists if other.name.rpartition("/")[0] == group]
    return (own or lists)[0] if own or len(lists) == 1 else None


def _band_fields(variable: Variable, variables: Variables, bands: int) -> Fields:
    attributes = variable.attributes
    lists = {item: attributes.get(name, ()) for item, name in (("scale", "scale_factor"), ("offset", "add_offset"))}
    lists = {item: np.resize(it, bands) for item, it in lists.items() if np.shape(it) in ((1,), (bands,))}
    unit = attributes.get("wavelength_units", "")
    for item, names in _BAND_LISTS.items():
        if listed := _beside(variable, variables, names):
            unit = listed.attributes.get("units", "") if item == "wavelength" else unit
        lists[item] = listed[()].ravel() if listed else next((attributes[n] for n in names if n in attributes), ())
    lists = {item: values.tolist() for item, values in lists.items() if np.shape(values) == (bands,)}
    shared = {"wavelength_units": str(unit)}
    return band_fields([shared | {item: values[band] for item, values in lists.items()} for band in range(bands)])


def _grid(variable: Variable, axes: tuple[int, ...], variables: Variables) -> Georeference | None:
    y, x = (variables.get(variable.dimensions[axis]) if variable.dimensions else None for axis in axes[-2:])
    down, across = _even_steps(y), _even_steps(x)
    if x is None or down is None or across is None:
        return None
    system, unit = _system(variable, x, variables), str(x.attributes.get("units"))
    # A geostationary imager's scan angles become the projection's metres through the satellite's height.
    height = system.to_dict().get("h", 1) if system and "rad" in unit else 1
    metres = {"km": 1e3, "microradian": 1e-6 * height}.get(unit, height) if system and system.is_projected else 1
    centres = Affine(across[1], 0, across[0], 0, down[1], down[0])
    return Georeference.of(Affine.scale(metres) @ centres @ Affine.translation(-0.5, -0.5), system)


def _even_steps(coordinate: Variable | None) -> tuple[float, float] | None:
    """The first value and the step."""
    if not coordinate or len(coordinate.shape) != 1 or coordinate.shape[0] < 2 or coordinate.dtype.kind not in "iuf":
        return None
    stored = coordinate[()]
    values = stored.astype(float) * coordinate.attributes.get("scale_factor", [1])[0]
    values += coordinate.attributes.get("add_offset", [0])[0]
    step = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 2 * np.spacing(np.abs(stored).max()) if stored.dtype.kind == "f" else 0
    miss = np.abs(values - values[0] - step * np.arange(len(values))).max()
    return (float(values[0]), float(step)) if step and miss <= MAX_UNEVENNESS * abs(step) + rounding else None


def _system(variable: Variable, x: Variable, variables: Variables) -> gdal.CRS | None:
    name, group = str(variable.attributes.get("grid_mapping", "spatial_ref")), variable.name.rpartition("/")[0]
    name = name.partition(":")[0].lstrip("/")
    if mapping := variables.get(f"{group}/{name}") or variables.get(name):
        if wkt := mapping.attributes.get("crs_wkt") or mapping.attributes.get("spatial_ref"):
            return gdal.system(wkt)
        if system := _from_parameters(mapping.attributes):
            return system
    degrees = str(x.attributes.get("units")).startswith("degree") or x.name.lower().endswith(("lon", "longitude"))
    return gdal.system(4326) if degrees else None


def _from_parameters(mapping: Attributes) -> gdal.CRS | None:
    """GDAL knows CF's projections. It gets their parameters in a file of ours, since it would follow a file's links."""
    from scipy.io import netcdf_file

    stream = io.BytesIO()
    with netcdf_file(stream, "w") as file:
        for name in "yx":
            file.createDimension(name, 2)
            axis: Any = file.createVariable(name, "d", (name,))
            axis[:], axis.standard_name, axis.units = (0, 1), f"projection_{name}_coordinate", "m"
        file.createVariable("image", "b", ("y", "x")).grid_mapping = "mapping"
        file.createVariable("mapping", "b", ("x",))._attributes.update(
            {
                name: value if isinstance(value, str) else value.astype(float)
                for name, value in mapping.items()
                if not isinstance(value, str) or value.isidentifier()
            }
        )
        file.flush()
        content = stream.getvalue()
    with gdal.View({Path("a.nc"): content}, ["netCDF"]).opened() as dataset:
        return dataset.crs or None
