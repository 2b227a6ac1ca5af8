"""Two signs that a step away from our estimate holds nothing new. Each is a share, from 0 to about 1."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import identity_like
from ..observations.images import Observations

MOST_BANDS, MOST_PIXELS = 12, 10_000  # in the sample
CALM = 0.25  # the share of the pixels, with the least variance, that count as calm
LEAST_CONTRAST = 0.3  # where the variance of calm pixels is closer than this to the mean, evenness says little


def linear_share(step: Tensor, known: Tensor, ours: list[Tensor], observations: Observations) -> Tensor:
    """Of the `step` at the `known` pixels, what filters of `ours` and of the observations give, by least squares.

    Interpolation, detail injection, stationary priors, smoothing and sharpening are all nearly such filters.
    `ours` are our estimate, and then any poorer ones. The share is net of what chance would give.
    """
    coarse, sharp, lost = observations.coarse, observations.others[0], observations.coarse.spatial.lost_detail
    seen = observations.lift_image(coarse.image)[: len(step)]
    pixels = known.flatten().nonzero()[:, 0]
    pixels = pixels[:: math.ceil(len(pixels) / MOST_PIXELS) | 1]  # an odd stride meets every phase of an even ratio
    step, seen, guide, image, *poorer = (_some_bands(each) for each in (step, seen, sharp.image, *ours))
    guide, detail = sharp.spatial.back_project(guide).to(image), lost(image)
    own = [coarse.spatial.interpolate(seen.to(image) - coarse.spatial(image)), *poorer]

    def sample(each: Tensor) -> Tensor:
        return each.flatten(1)[:, None, pixels]

    shared = [_neighbours(guide, pixels), _neighbours(lost(guide), pixels), sample(detail), sample(known[None])]
    common = torch.cat([each.flatten(0, 1).to(image) for each in shared]).expand(len(image), -1, -1)
    regressors = torch.cat([common, _neighbours(image, pixels), _neighbours(detail, pixels), *map(sample, own)], 1)
    regressors, target = F.normalize(regressors.double(), dim=2, eps=1e-30), sample(step).double()
    gram, cross = regressors @ regressors.mT, regressors @ target.mT
    weights = torch.cholesky_solve(cross, torch.linalg.cholesky(gram + 1e-8 * identity_like(gram, len(gram[0]))))
    share, chance = (weights * cross).sum() / (target.square().sum() + 1e-30), len(gram[0]) / max(len(pixels), 1)
    return ((share - chance) / max(1 - chance, 1e-3)).clamp(0, 1)


def even_share(step: Tensor, known: Tensor, variance: Tensor) -> Tensor:
    """Of the `step`, what is spread evenly, as noise is, and not as our `variance` is."""
    energy, variance = step.square().mean(0)[known], relative(variance)[known]
    calm = variance.argsort()[: math.ceil(CALM * len(variance))]
    found, expected = (each[calm].sum() / (CALM * each.sum() + 1e-30) for each in (energy, variance))
    return ((found - expected) / (1 - expected).clamp(min=LEAST_CONTRAST)).clamp(0, 1)


def relative(variance: Tensor) -> Tensor:
    """(height, width): the mean over the bands, each in units of its own mean."""
    return (variance / (variance.mean((1, 2), keepdim=True) + 1e-30)).mean(0)


def _some_bands(image: Tensor) -> Tensor:
    return image[:: math.ceil(len(image) / MOST_BANDS)]


def _neighbours(image: Tensor, pixels: Tensor) -> Tensor:
    """(bands, 9, pixels): the 3 x 3 values around each."""
    width, steps = image.shape[2], torch.arange(3, device=pixels.device)
    corners, offsets = pixels + 2 * (pixels // width), (steps[:, None] * (width + 2) + steps).flatten()
    return F.pad(image, (1, 1, 1, 1), "replicate").flatten(1)[:, offsets[:, None] + corners]
