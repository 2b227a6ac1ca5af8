"""What the subspace leaves of the coarse image: noise or, in noise-free data, the scene's faintest components."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..observations.images import Observation, Observations, comparable_pixels
from ..operators.spectral import mix
from .noise import disagreement, noise_floor
from .subspace import Subspace

LEAST_OVERLAP = 0.05  # below this correlation between neighbouring footprints, chance would swamp it
ROUNDING = 1e-4  # of the least noise: what a subspace of all the bands leaves, whose correlation is chance
LEAST_SHARE = 0.5  # of the residual that must be the scene's for any to be taken so; chance reaches about 0.3


@torch.no_grad()
def exactness_of(observations: Observations, subspace: Subspace) -> float:
    """From 0 for a coarse image with noise to 1 for one with none."""
    coarse = observations.coarse
    if coarse.noise_variance is not None:  # as a real pair has, whose image was edited and tells nothing
        return float((coarse.noise_variance <= noise_floor(coarse.image)).all())
    spanned = mix(coarse.respond(subspace.basis), subspace.project(coarse))
    left = coarse.image.to(spanned) - coarse.respond(subspace.mean).to(spanned)[:, None, None] - spanned
    left = left * (coarse.valid_bands[:, None, None] & coarse.complete)
    variance = left.square().sum((1, 2)).double() / left.ne(0).any(0).sum().clamp(min=1)
    share = float(torch.maximum(_cancelling_share(observations, variance), _blurred_share(coarse, left)))
    return max((share - LEAST_SHARE) / (1 - LEAST_SHARE), 0)


def given_back(scene: Tensor, observations: Observations, exactness: float) -> Tensor:
    """X + D^+ (Y - D X): the projection on the scenes that give Y, as Wiener's filter where some of that is noise."""
    coarse = observations.coarse
    if not exactness or observations.hidden or not coarse.exact_at_border or coarse.spatial.bands is not None:
        return scene
    missing = (coarse.image - coarse.sense(scene)) * coarse.valid
    return coarse.spatial.pseudo_inverse(observations.lift_image(missing).to(scene), 1 / exactness - 1).add_(scene)


def _cancelling_share(observations: Observations, variance: Tensor) -> Tensor:
    """How much of the apparent coarse noise, of this `variance`, is the scene's: that part cancels between images."""
    coarse, other = observations.coarse, observations.others[0]
    if not other.spatial.identity or other.response is None or not other.valid_bands.any():
        return variance.new_zeros(())
    power, expected = disagreement(observations, variance, comparable_pixels(coarse, other))
    return (1 - (power / expected).nan_to_num(1).median()).clamp(0, 1)


def _blurred_share(coarse: Observation, left: Tensor) -> Tensor:
    """The same share, seen in what the subspace has `left`: only the scene's part is correlated by the blur."""
    share = left.new_zeros((), dtype=torch.float64)
    if coarse.spatial.identity or min(left.shape[1:]) < 2:
        return share
    taps, ratio = coarse.spatial.psf.taps, coarse.ratio
    overlap = sum((each[ratio:] * each[:-ratio]).sum() for each in (taps, taps.T)) / (2 * taps.square().sum())
    left = left * (left.square().mean((1, 2)) > ROUNDING * noise_floor(coarse.image))[:, None, None]
    left = F.normalize(left.flatten(1), eps=1e-30).view(left.shape)
    products = sum((each[:, 1:] * each[:, :-1]).sum() for each in (left, left.mT))
    correlation = products / (2 * left.square().sum().clamp(min=1))
    # Cubed, because a little smooth signal left over gives a small correlation too.
    return torch.where(overlap > LEAST_OVERLAP, (correlation / overlap).clamp(0, 1) ** 3, share)
