"""What the subspace leaves of the coarse image: noise or, in noise-free data, the scene's faintest components."""

import torch
from torch import Tensor

from ..core.sharing import shared
from ..observations.images import Observation, Observations, comparable_pixels
from ..operators.psf import PSF
from ..operators.spectral import mix
from .noise import disagreement
from .subspace import Subspace

LEAST_OVERLAP = 0.05  # below this correlation between neighbouring footprints, chance would swamp it
ROUNDING = 1e-4  # of the least noise: what a subspace of all the bands leaves, whose correlation is chance
LEAST_SHARE = 0.5  # of the residual that must be the scene's for any to be taken so; chance reaches about 0.3


@torch.no_grad()
def exactness_of(observations: Observations, subspace: Subspace) -> float:
    """From 0 for a coarse image with noise to 1 for one with none."""
    coarse = observations.coarse
    if coarse.noise_variance is not None:  # as a real pair has, whose image was edited and tells nothing
        return float((coarse.noise_variance <= coarse.noise_floor).all())
    spanned = mix(coarse.respond(subspace.basis), subspace.project(coarse))
    left = coarse.image.to(spanned) - coarse.respond(subspace.mean).to(spanned)[:, None, None] - spanned
    left = left * (coarse.valid_bands[:, None, None] & coarse.complete)
    energy = left.square().sum((1, 2)).double()
    variance = energy / max(int(coarse.complete.sum()), 1)
    share = max(_cancelling_share(observations, variance), _blurred_share(coarse, left, energy))
    return max((share - LEAST_SHARE) / (1 - LEAST_SHARE), 0)


def projected(scene: Tensor, observations: Observations, exactness: float) -> Tensor:
    """X + D^+ (Y - D X): the projection on the scenes that give Y, as Wiener's filter where some of that is noise."""
    coarse = observations.coarse
    if not exactness or observations.own_channels or not coarse.exact_at_border or coarse.spatial.bands is not None:
        return scene
    missing = (coarse.image - coarse.sense(scene)) * coarse.valid
    return coarse.spatial.pseudo_inverse(observations.lift_image(missing).to(scene), 1 / exactness - 1).add_(scene)


def _cancelling_share(observations: Observations, variance: Tensor) -> float:
    """How much of the apparent coarse noise, of this `variance`, is the scene's: that part cancels between images."""
    coarse, other = observations.coarse, observations.others[0]
    if not other.spatial.identity or other.response is None or not other.valid_bands.any():
        return 0
    power, expected = disagreement(observations, variance, comparable_pixels(coarse, other))
    return 1 - float((power / expected).nan_to_num(1).median())


def _blurred_share(coarse: Observation, left: Tensor, energy: Tensor) -> float:
    """The same share, seen in what the subspace has `left`: only the scene's part is correlated by the blur."""
    overlap = shared(coarse.spatial, lambda: _overlap(coarse.spatial.psf))
    used = energy > ROUNDING * left[0].numel() * coarse.noise_floor
    if overlap <= LEAST_OVERLAP or min(left.shape[1:]) < 2 or not used.any():
        return 0
    products = sum((each[:, 1:] * each[:, :-1]).sum((1, 2)) for each in (left, left.mT))
    correlation = float((products / energy)[used].mean()) / 2
    return min(correlation / overlap, 1) ** 3  # cubed, since a little smooth signal gives a small correlation too


def _overlap(psf: PSF) -> float:
    """The correlation that white texture has between neighbouring coarse pixels."""
    shifted = sum((each[psf.ratio :] * each[: -psf.ratio]).sum() for each in (psf.taps, psf.taps.T))
    return float(shifted / (2 * psf.noise_gain))
