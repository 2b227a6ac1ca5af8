"""Whether a step away from our estimate holds anything new, as our true error would."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import identity_like
from ..observations.images import Observations

MOST_BANDS, MOST_PIXELS = 12, 10_000  # in the sample
FLAT_SHARE = 0.25  # the share of the pixels, with the least variance, that count as flat regions
LEAST_CONTRAST = 0.3  # where the variance of flat regions is closer than this to the mean, any step passes for even


def new_shares(
    step: Tensor, known: Tensor, ours: Tensor, observations: Observations, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """Of the `step` at the `known` pixels: what is no filter of what we have, and how much of that looks like noise."""
    pixels = known.flatten().nonzero()[:, 0]
    if not len(pixels):
        return step.new_ones(()), step.new_zeros(())
    pixels = pixels[:: math.ceil(len(pixels) / MOST_PIXELS) | 1]  # an odd stride meets every phase of an even ratio
    regressors, target = _filters(ours, observations, pixels), _some_bands(step).flatten(1)[:, None, pixels].double()
    gram = regressors @ regressors.mT
    root = torch.linalg.cholesky(gram + 1e-8 * identity_like(gram, len(gram[0])))
    left = (target - torch.cholesky_solve(regressors @ target.mT, root).mT @ regressors).square().sum((0, 1))
    unfitted = max(1 - len(gram[0]) / len(pixels), 1e-3)  # the share that chance leaves
    expected = (variance / (variance.mean((1, 2), keepdim=True) + 1e-30)).mean(0).flatten()[pixels]
    return (left.sum() / (unfitted * target.square().sum() + 1e-30)).clamp(max=1), _even_share(left, expected)


def _filters(ours: Tensor, observations: Observations, pixels: Tensor) -> Tensor:
    """(bands, filters, pixels). Interpolation, detail injection, smoothing and sharpening are nearly mixes of them."""
    coarse, sharp, lost = observations.coarse, observations.others[0], observations.coarse.spatial.lost_detail
    spectra = observations.lift_image(coarse.image)[: len(ours)]
    spectra, guide, image = (_some_bands(each) for each in (spectra, sharp.image, ours))
    guide, detail = sharp.spatial.back_project(guide).to(image), lost(image)
    missed = coarse.spatial.interpolate(spectra.to(image) - coarse.spatial(image)).flatten(1)[:, None, pixels]
    shared = [_neighbours(each, pixels).flatten(0, 1) for each in (guide, lost(guide))]
    common = torch.cat([*shared, detail.flatten(1)[:, pixels], image.new_ones(1, len(pixels))])
    filters = [common.expand(len(image), -1, -1), _neighbours(image, pixels), _neighbours(detail, pixels), missed]
    return F.normalize(torch.cat(filters, 1).double(), dim=2, eps=1e-30)


def _even_share(energy: Tensor, variance: Tensor) -> Tensor:
    """Of the `energy` by pixel, what is spread evenly, as noise is, and not as our `variance` is."""
    flat = variance.argsort()[: math.ceil(FLAT_SHARE * len(variance))]
    found, expected = (each[flat].mean() / (each.mean() + 1e-30) for each in (energy, variance))
    return (1 - (1 - found) / (1 - expected).clamp(min=LEAST_CONTRAST)).clamp(0, 1)


def _some_bands(image: Tensor) -> Tensor:
    return image[:: math.ceil(len(image) / MOST_BANDS)]


def _neighbours(image: Tensor, pixels: Tensor) -> Tensor:
    """(bands, 9, pixels): the 3 x 3 values around each."""
    width, steps = image.shape[2], torch.arange(3, device=pixels.device)
    corners, offsets = pixels + 2 * (pixels // width), (steps[:, None] * (width + 2) + steps).flatten()
    return F.pad(image, (1, 1, 1, 1), "replicate").flatten(1)[:, offsets[:, None] + corners]
