"""Puts a coarse image on the grid of a sharp one, from their georeferencing: grids, or RPCs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import ArrayLike

from ..core.grid import Grid
from .georeference import DEGREES, Georeference, Rpcs
from .raster import Source

# Pixel sizes are stored rounded. Grids count as matching if that moves no pixel by more than this, in sharp pixels.
MAX_DRIFT = 0.25
# Positions are rounded to this many decimals of a pixel, so that arithmetic noise cannot break a tie.
DECIMALS = 6


@dataclass(frozen=True)
class Alignment:
    """How a coarse file lies on a sharp one. Pairs are (row, column), in sharp pixel indices.

    Attributes:
        ratio: the side of a coarse pixel, in sharp pixels.
        centre: where the centre of the file's pixel (0, 0) lies.
        offset: with `shift`, where the first pixel of `coarse` lies: the whole part, as `Subsample` takes it.
        shift: the rest, in (-0.5, 0.5].
        coarse: the coarse image, cropped or padded with NaN to the sharp one's ground.

    Example:
        >>> def image(side, pixel, west):
        ...     grid = Georeference((pixel, 0, west, 0, -pixel, 0))
        ...     return Source((1, side, side), np.dtype("f4"), lambda *_: ..., georeference=grid)
        >>> found = align(image(9, 10, west=0), image(3, 30, west=0))
        >>> found.ratio, found.offset, found.shift
        (3, (1, 1), (0.0, 0.0))
    """

    ratio: int
    centre: tuple[float, float]
    offset: tuple[int, int]
    shift: tuple[float, float]
    coarse: Source

    @property
    def grid(self) -> Grid:
        return Grid(self.ratio, self.offset, self.shift)


def align(sharp: Source, coarse: Source) -> Alignment:
    """Relate two georeferenced images. Nothing is read or resampled.

    Args:
        sharp: the image with the smaller pixels, from `open_image`.
        coarse: the other one.

    Returns:
        The ratio, where the coarse pixels lie on the sharp grid, and the coarse image cut to the same ground.

    Raises:
        ValueError: if they lack georeferencing or do not overlap, or would need resampling: another CRS, a rotation,
            or a ratio that is not whole.

    Example:
        >>> def image(side, pixel, west):
        ...     grid = Georeference((pixel, 0, west, 0, -pixel, 0))
        ...     return Source((1, side, side), np.dtype("f4"), lambda *_: ..., georeference=grid)
        >>> found = align(image(8, 10, west=0), image(6, 20, west=-20))
        >>> found.centre, found.coarse.shape
        ((0.5, -1.5), (1, 4, 4))
    """
    to_sharp = _pixel_map(sharp, coarse)
    ratio = _ratio(to_sharp, sharp, coarse)
    column, row = np.round(np.subtract(to_sharp @ (0.5, 0.5), 0.5), DECIMALS).tolist()
    grid = Grid.centred_on((row, column), ratio)
    top, left = (round((grid.first(axis) - centre) / ratio) for axis, centre in enumerate((row, column)))
    height, width = grid.size(sharp.shape[1:])
    if not (-height < top < coarse.shape[1] and -width < left < coarse.shape[2] and height * width):
        raise no_overlap(sharp, coarse)
    return Alignment(ratio, (row, column), grid.offset, grid.shift, coarse.window(top, left, height, width))


def is_aligned(sharp: Source, coarse: Source) -> bool:
    """Whether the coarse grid is upright on the sharp one, at a whole ratio, as `align` needs."""
    try:
        _ratio(_pixel_map(sharp, coarse), sharp, coarse)
    except ValueError:
        return False
    return True


def pixel_spacing(sharp: Source, coarse: Source) -> float:
    """The side of the coarse file's middle pixel, in sharp pixels."""
    row, column = (length // 2 for length in coarse.shape[1:])
    coordinates = np.array(pixel_positions(sharp, coarse, [row, row + 1, row], [column, column, column + 1]))
    if not np.isfinite(coordinates).all():
        raise no_overlap(sharp, coarse)
    return float(np.sqrt(abs(np.linalg.det(coordinates[:, 1:] - coordinates[:, :1]))))


def overlapping(sharp: Source, coarse: Source, margin: int) -> Source:
    """The window of `coarse` that holds the sharp image's ground, and `margin` more pixels where there are any."""
    rows, columns = (np.linspace(-0.5, length - 0.5, 17) for length in sharp.shape[1:])
    coordinates = np.array(pixel_positions(coarse, sharp, rows[:, None], columns)).reshape(2, -1)
    low, high = np.round([coordinates.min(1), coordinates.max(1)], DECIMALS)
    size = np.array(coarse.shape[1:])
    if not ((high > -0.5) & (low < size - 0.5)).all():  # or NaN
        raise no_overlap(sharp, coarse)
    start, stop = np.maximum(np.floor(low) - margin, 0), np.minimum(np.ceil(high) + 1 + margin, size)
    return coarse.window(*np.concatenate([start, np.maximum(stop - start, 2)]).astype(int).tolist())


def are_placed(*sources: Source) -> bool:
    """Whether all say where they lie. RPCs that two sizes share were copied as the image was resampled."""
    if all(source.georeference for source in sources):
        return True
    places = [_place(source) for source in sources]
    models = [place for place in places if isinstance(place, Rpcs)]
    stale = any(one.items == other.items and one.size != other.size for one in models for other in models)
    return not stale and all(places)


def pixel_positions(
    sharp: Source | Georeference, coarse: Source | Georeference, rows: ArrayLike, columns: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Where the centres of the coarse pixels (`rows`, `columns`) lie, as (row, column) in sharp pixel indices.

    The indices broadcast, and may be fractional. The result is float64, with NaN where the sharp CRS does not reach.
    With RPCs, the ground is taken to be flat, at the height that they are centred on.
    """
    ours, theirs = _places(sharp, coarse)
    heights = [float(each.items["HEIGHT_OFF"].split()[0]) for each in (ours, theirs) if isinstance(each, Rpcs)]
    height = sum(heights) / max(len(heights), 1)
    if isinstance(theirs, Rpcs):
        (rows, columns), theirs = theirs.mapped(rows, columns, height, to_ground=True), DEGREES
    if isinstance(ours, Rpcs):
        return ours.mapped(*pixel_positions(DEGREES, theirs, rows, columns), height, to_ground=False)
    x, y = theirs.coordinates(rows, columns, like=ours)
    if ours.system and ours.system.is_geographic:  # the turn of the globe that is nearest to the sharp image
        turn = 2 * np.pi / ours.system.units_factor[1]
        x = x - turn * np.round((x - ours.transform[2]) / turn)
    return ours.pixels(x, y)


def _place(source: Source) -> Georeference | Rpcs | None:
    """Where it lies on the Earth."""
    if source.georeference and source.georeference.system:
        return source.georeference
    return source.rpcs if source.rpcs and source.rpcs.places else None


def _places(*images: Source | Georeference) -> list[Any]:
    grids = [each if isinstance(each, Georeference) else each.georeference for each in images]
    if all(grids):
        return grids
    for image in images:
        if isinstance(image, Source) and not _place(image):
            raise ValueError(f"{image.name} has no georeferencing to align it by. Crop the images to the same ground.")
    return [_place(each) if isinstance(each, Source) else each for each in images]


def _pixel_map(sharp: Source, coarse: Source) -> Affine:
    """From (column, row) on the coarse grid to the same on the sharp one, counted from the corner."""
    ours, theirs = _places(sharp, coarse)
    if isinstance(ours, Rpcs) or isinstance(theirs, Rpcs):
        rows, columns = np.mgrid[0 : coarse.shape[1] : 5j, 0 : coarse.shape[2] : 5j].reshape(2, -1)
        found = np.nan_to_num(pixel_positions(sharp, coarse, rows - 0.5, columns - 0.5))[::-1].T + 0.5
        terms = np.stack([columns, rows, np.ones_like(rows)], 1)
        fit = np.linalg.lstsq(terms, found, rcond=None)[0]
        if np.abs(terms @ fit - found).max() > MAX_DRIFT:
            raise ValueError(f"The RPCs of {sharp.name} and {coarse.name} bend one on the other. Orthorectify both.")
        return Affine(*fit.T.ravel())
    if not ours.same_crs(theirs):
        names = [f"EPSG:{grid.epsg}" if grid.epsg else "a custom CRS" for grid in (ours, theirs)]
        raise ValueError(
            f"{sharp.name} ({names[0]}) and {coarse.name} ({names[1]}) are in different coordinate reference systems. "
            "Reproject one to the other's CRS, for example with gdalwarp -t_srs."
        )
    return ~ours.affine @ theirs.affine


def no_overlap(sharp: Source, coarse: Source) -> ValueError:
    return ValueError(f"{sharp.name} and {coarse.name} do not overlap on the ground. Give two images of one place.")


def _ratio(to_sharp: Affine, sharp: Source, coarse: Source) -> int:
    across, skew_across, _, skew_down, down, _ = to_sharp[:6]
    _, height, width = coarse.shape
    way_out = "Resample the coarse image to a whole multiple of the sharp grid, for example with gdalwarp -tr."
    if max(abs(skew_across) * height, abs(skew_down) * width) > MAX_DRIFT or min(across, down) <= 0:
        raise ValueError(f"The grids of {sharp.name} and {coarse.name} are rotated or flipped to each other. {way_out}")
    ratio = round(across)
    if ratio < 1 or max(abs(across - ratio) * width, abs(down - ratio) * height) > MAX_DRIFT:
        raise ValueError(
            f"A pixel of {coarse.name} spans {down:.6g} x {across:.6g} pixels of {sharp.name}, not one whole ratio. "
            + ("Give the sharp image first." if max(across, down) < 1 else way_out)
        )
    return ratio
