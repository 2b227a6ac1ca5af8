"""A coarse image as a sensor with one blur and a regular grid would have seen it.

Y' = A L' + I(Y - A L). L is the sharp image as the true sensor sees it and L' as the regular one does, A regresses Y on
L, and I interpolates. The aliased detail, which resampling alone would garble, is in A L and moves exactly.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from ..core.grid import Grid, Size
from ..estimation.ridge import regress
from ..observations.frame import Frame
from ..observations.images import Observation
from ..observations.nodata import fill_nodata, find_nodata
from ..observations.roles import roles
from ..observations.shapes import scene_shape
from ..operators import Blur, Resize, Subsample, Warp
from ..operators.chain import Chain
from ..operators.degradation import Degradation
from ..operators.filters import detail
from ..operators.spectral import mix
from ..operators.warp import is_inside, lattice, nearest, sample, shifter
from .search import HIGH_PASS

OVERHANG = 0.51  # of a pixel: a regular pixel further than this past the last true one is nodata


def guide_gain(image: Tensor, low: Tensor, valid: Tensor) -> Tensor:
    """A: the regression of the image's detail on that of `low`, on the same grid."""
    with torch.no_grad():
        return regress(detail(image, valid, HIGH_PASS), detail(low, valid, HIGH_PASS), valid, valid.sum())[0]


def moved(image: Tensor, valid: Tensor, has_data: Tensor, lows: Sequence[Tensor], maps: Sequence[Tensor]) -> Tensor:
    """Y'. `lows` are L and L'. `maps` are the true pixels' indices on the regular grid, and the other way round.

    Outside `has_data`, Y - A L is filled: a stand-in for Y would leave all its missing detail in there.
    """
    gain, (forth, back) = guide_gain(image, lows[0], valid), maps
    residual = fill_nodata(image - mix(gain, lows[0]), has_data.expand_as(image))
    regular = sample(residual, back)
    return mix(gain, lows[1]) + regular + sample(residual - sample(regular, forth), back)  # one back-projection


def regular_grid(warp: Warp, ratio: int) -> Grid:
    """The grid in whose phase most pixels lie. If the warp is a whole shift, they all do."""
    phases = torch.exp(2j * math.pi / ratio * warp.places.detach().double()).mean((1, 2)).angle()
    row, column = (round(phase * ratio / (2 * math.pi)) % ratio for phase in phases.tolist())
    return Grid(ratio, (row, column))


def blur_and_warp(chain: Chain, size: Size) -> tuple[list[Blur], Warp]:
    """But for its border, the spatial part of any sensor is blurs and then a warp."""
    last, blurs = chain.irregular, [step for step in chain.spatial if isinstance(step, Blur)]
    if isinstance(last, Warp):
        return blurs, last
    if isinstance(last, Resize):
        reach = math.ceil(2 * last.ratio)
        line = last.profile(torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu"))
        warp = Warp.spaced([(last.ratio - 1) / 2] * 2, [last.ratio] * 2, last.out_size(size))
        return [*blurs, Blur(torch.outer(line, line))], warp
    psf = chain.psf  # a kernel's centre is at half its size, rounded down
    first = [start + (taps - 1) // 2 for start, taps in zip(psf.start, psf.taps.shape, strict=True)]
    return [Blur(psf.taps.flip(0, 1))] * bool(chain.spatial), Warp.spaced(first, [psf.ratio] * 2, chain.out_size(size))


def regular_sensor(sensor: nn.Module, size: Size) -> nn.Module:
    """The sensor of what `regridded` gives."""
    if (chain := Chain.of(sensor)).irregular is None:
        return sensor
    blurs, warp = blur_and_warp(chain, size)
    grid = regular_grid(warp, chain.ratio)
    return nn.Sequential(*blurs, *[Subsample(grid.ratio, grid.offset)] * (grid.ratio > 1), *chain.spectral_layers)


def regridded(image: Tensor, blurs: list[Blur], warp: Warp, grid: Grid, sharp: Tensor) -> Tensor:
    """The `image` that `blurs` and `warp` made, on the regular `grid` over `sharp`. NaN is nodata in all three."""
    size, device = (sharp.shape[1], sharp.shape[2]), image.device
    first = torch.tensor(grid.offset, dtype=torch.float64, device=device)[:, None, None]
    nodes = first + grid.ratio * lattice(grid.size(size), device)
    coordinates = warp.at(lattice(warp.size, device)).to(device)
    back, (filled, by_band) = warp.inverse(nodes).to(device), find_nodata(image)
    guide, guide_valid = find_nodata(sharp)
    low = Degradation.of(blurs, size, device)(guide)
    has_data = image.isfinite().any(0)
    valid = has_data & is_inside(coordinates, size)
    if guide_valid[0].numel() > 1:
        valid = valid & (sample(guide_valid.any(0).to(low), coordinates) > 0.5)
    lows = sample(low, coordinates), low[:, grid.offset[0] :: grid.ratio, grid.offset[1] :: grid.ratio]
    regular = moved(filled, valid, has_data, lows, ((coordinates - first) / grid.ratio, back))
    limits = back.new_tensor(warp.size)[:, None, None] - 1
    known = nearest(by_band, back) & ((back > -OVERHANG) & (back < limits + OVERHANG)).all(0)
    return regular.masked_fill(~known, torch.nan)


def in_coarse_frame(
    images: Sequence[Tensor], sensors: Sequence[nn.Module]
) -> tuple[Frame | None, list[Tensor], list[nn.Module]]:
    """The images and their sensors in the frame of the coarse image, if that lies off the scene's grid."""
    chains, shapes = list(filter(None, map(Chain.known, sensors))), [tuple(image.shape) for image in images]
    if len(chains) < len(sensors) or all(chain.irregular is None for chain in chains):
        return None, list(images), list(sensors)
    size = scene_shape(shapes, chains)[1:]
    spacings = [chain.ratio if chain.irregular is None else blur_and_warp(chain, size)[1].spacing for chain in chains]
    coarse, sharp = roles([shape[0] for shape in shapes], spacings, [chain.mixes for chain in chains])
    if chains[coarse].irregular is None or chains[sharp].irregular is not None or chains[sharp].ratio > 1:
        return None, list(images), list(sensors)
    warp, shift = blur_and_warp(chains[coarse], size)[1], []
    if warp.is_regular and (rest := (warp.places - warp.places.round())[:, 0, 0].detach()).any():
        # The blur takes a plain shift's fraction, so that nothing is resampled.
        warp, shift = (
            Warp(warp.places - rest[:, None, None], warp.size),
            [Blur(torch.outer(*map(shifter, rest.tolist())))],
        )
    frame = replace(Frame.over(size, warp), sharp=images[sharp])
    moved = []
    changed: list[nn.Module] = []
    for index, (image, chain) in enumerate(zip(images, chains, strict=True)):
        blurs, warp = blur_and_warp(chain, size)
        sampling: list[nn.Module] = []
        if index == coarse:
            image, sampling = frame.coarse(image), [*shift, Subsample(frame.ratio, frame.ratio // 2)]
        elif chain.irregular is None and chain.ratio == 1:
            image = frame.into(image)
        else:
            sampling = [Warp(frame.of(warp.at(lattice(warp.size))), warp.size)]
        moved.append(image)
        changed.append(nn.Sequential(*map(frame.blur, blurs), *sampling, *chain.spectral_layers))
    return frame, moved, changed


def on_regular_grids(images: Sequence[Tensor], sensors: Sequence[nn.Module]) -> tuple[list[Tensor], list[nn.Module]]:
    """The images and their sensors, with a regular grid in place of every `Warp` and fractional `Resize`."""
    chains, regular = [Chain.of(sensor) for sensor in sensors], list(images)
    irregular = [index for index, chain in enumerate(chains) if chain.irregular is not None]
    if not irregular:
        return regular, list(sensors)
    size = scene_shape([tuple(image.shape) for image in images], chains)[1:]
    guide = next((image for i, image in enumerate(images) if i not in irregular and image.shape[1:] == size), None)
    for index in sorted(irregular, key=lambda index: chains[index].ratio):
        blurs, warp = blur_and_warp(chains[index], size)
        sharp = images[index].new_zeros(1, *size) if guide is None else guide
        regular[index] = regridded(images[index], blurs, warp, regular_grid(warp, chains[index].ratio), sharp)
        guide = regular[index] if guide is None and chains[index].ratio == 1 else guide
    return regular, [regular_sensor(sensor, size) for sensor in sensors]


def with_one_blur(coarse: Observation, sharp: Tensor) -> Observation:
    """Where each band has its own blur: the image under their mean."""
    if (bands := coarse.spatial.bands) is None:
        return coarse
    common = copy.copy(coarse.spatial)
    common.bands, parts = None, []
    for own, band in zip(bands, coarse.image.split(1), strict=True):
        low = own(sharp)
        gain = guide_gain(band, low, torch.ones_like(band[0], dtype=torch.bool))
        scene = own.back_project(band, mix(gain, sharp) + own.interpolate(band - mix(gain, low)))
        parts.append(band + common(scene) - own(scene))
    return replace(coarse, image=torch.cat(parts), spatial=common)
