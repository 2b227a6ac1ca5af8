"""From the fits to ordinary modules, and from given modules to what the fits need."""

from __future__ import annotations

import copy

import torch
from torch import Tensor, nn

from ..operators import BandGain, Blur, SpectralResponse, Subsample
from ..operators.chain import Chain
from .blur import BlurFit
from .grid import Grid, sampled_size
from .sample import Sample


def copied_layers(chain: Chain, *, spatial: bool) -> list[nn.Module]:
    """Copies of a given sensor's spatial, or of its spectral, operators."""
    return [copy.deepcopy(layer) for layer in chain.layers if (layer in chain.spatial) == spatial]


def degraded_around_holes(chain: Chain, image: Tensor) -> Tensor:
    """A sensor's spatial part applied to `image`, with NaN where over a tenth of a pixel falls in holes."""
    spatial, bands = nn.Sequential(*chain.spatial), []
    whole = spatial(torch.ones_like(image[:1]))
    for band in image[:, None]:
        known = band.isfinite()
        share = (whole if known.all() else spatial(known.to(band.dtype))) / whole
        bands.append((spatial(band.where(known, 0)) / share).where(share > 0.9, torch.nan))
    return torch.cat(bands)


def spatial_layers(sample: Sample, fit: BlurFit, grid: Grid, like: Tensor, scene: torch.Size | None) -> list[nn.Module]:
    """Blur and Subsample. Given the `scene`'s size, whole pixels of shift move from the kernel to the offset."""
    lines, offsets = [], []
    for index, (axis, profile) in enumerate(zip(sample.axes, fit.profiles, strict=True)):
        taps, weights = axis.taps[profile > 0].long(), profile[profile > 0]
        offset = grid.offset[index]
        if scene is not None:
            count = like.shape[1 + index]
            allowed = [start for start in range(grid.ratio) if sampled_size(scene[index], grid.ratio, start) == count]
            middle = offset + float(profile @ axis.taps)
            offset = min(allowed, key=lambda start: abs(start + 0.1 - middle))  # 0.1 settles half pixels downwards
        taps = taps + grid.offset[index] - offset
        radius = int(taps.abs().max())
        lines.append(weights.new_zeros(2 * radius + 1).index_put_((radius - taps,), weights))  # convolution flips
        offsets.append(offset)
    return [Blur(torch.outer(*lines).to(like), fit.padding), Subsample(grid.ratio, offsets)]


def spectral_layers(matrix: Tensor, offset: Tensor, like: Tensor) -> list[nn.Module]:
    """A response whose rows sum to 1, and the gains that this takes out of `matrix`."""
    total, magnitude = matrix.sum(1), matrix.abs().sum(1)
    gain = total.where(total.abs() > 0.1 * magnitude, magnitude)  # a difference of bands has no sum to speak of
    response = (matrix / gain[:, None]).where(gain[:, None] != 0, 1 / matrix.shape[1])
    return [SpectralResponse(response.to(like)), BandGain(gain.to(like), offset.to(like))]
