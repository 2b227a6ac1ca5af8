"""A non-linear prior mean mu = W f(Z), learnt from the scene itself by regression on random features.

W minimises |Y - W D f(Z)|^2 under a ridge: the features f of the sharp images Z, degraded, predict the coarse image Y.
For the idea, see Rahimi and Recht (2007), "Random features for large-scale kernel machines".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ..core.blocks import allocate
from ..core.tags import Stored
from ..observations.images import Observation
from ..operators.filters import blur, smooth_, sum_of_neighbours
from ..operators.spectral import mix
from .feature_weights import Regression, fit_feature_weights
from .features import Features

# Chosen on 18 problems made from 7 public scenes.
SHARPENING = (0.9, 0.5)  # shares of the neighbours' mean taken off, in turn: the residual is then nearly white
ERROR_FLOOR = 0.3  # of the mean squared error: no pixel weighs much more than three average ones
FAMILY_ROUNDS = 3
MOST_SAMPLES = 40_000  # of the coarse image's pixels; bounds the memory
ENERGY_PIXELS = 20_000  # enough to measure a feature's roughness


@dataclass(frozen=True)
class PriorMean(Stored, tag="learnt mean"):
    """The part of U that the features predict and no linear function of the guide does; the prior has that part."""

    features: Features
    linear_weights: Tensor  # (K, guide bands + 1)
    weights: Tensor  # (K, features)

    def __call__(self, guide: Tensor) -> Tensor:
        mean = self.features.add_weighted(guide, self.weights, mix(self.linear_weights, self.features.linear(guide)))
        # With no colour to go by, a hinge turns a real PAN's grain into speckle. The linear detail is not in here.
        return smooth_(mean) if self.features.context is None and len(guide) == 1 else mean


def fit_prior_mean(
    guide: Tensor,
    coarse: Observation,
    coefficients: Tensor,
    valid: Tensor,
    generator: Generator,
    spatial: bool = True,
) -> PriorMean:
    """Regress the `coarse` image's `coefficients`, at its `valid` pixels, on the features as its sensor sees them."""
    features = Features.draw(guide, coarse.ratio, generator, spatial)
    step = math.ceil(math.sqrt(coefficients[0].numel() / MOST_SAMPLES))
    kept = valid[::step, ::step]

    def samples(image: Tensor) -> Tensor:
        return _decorrelate(image, valid)[:, ::step, ::step].flatten(1).double()

    linear = features.linear(guide)
    roughness = _roughness_beyond(linear[:-1])
    lots = [(family, samples(coarse.spatial(lot)), roughness(lot)) for family, lot in features(guide)]
    families = torch.cat([torch.full((len(lot),), family, device=guide.device) for family, lot, _ in lots])
    membership = F.one_hot(families).double()
    # Each family is scaled to the guide's own fine detail, which is what the ridge's bound refers to.
    scale = membership @ (torch.cat([energy for *_, energy in lots]) @ membership + 1e-6).rsqrt()
    design = allocate(scale, (len(scale), kept.numel()))
    torch.cat([lot for _, lot, _ in lots], out=design).mul_(scale[:, None])
    fixed, targets, count = samples(coarse.spatial(linear)), samples(coefficients), int(kept.sum())

    # A second fit trusts the pixels less where the first one failed.
    first = fit_feature_weights(Regression(fixed, design, targets, count), membership, rounds=0)
    squared_error = blur(first.squared_error.view(1, *kept.shape).to(guide), 1).flatten().double()
    trust = (squared_error / squared_error.mean().clamp(min=1e-30) + ERROR_FLOOR).rsqrt()
    final = fit_feature_weights(
        Regression(fixed * trust, design.mul_(trust), targets * trust, count), membership, FAMILY_ROUNDS
    )
    return PriorMean(features, final.fixed_weights, final.weights * scale)


def _decorrelate(image: Tensor, valid: Tensor) -> Tensor:
    """A high-pass filter that reads and fills only the `valid` pixels."""
    mask = valid[None].to(image)
    image, neighbours = image * mask, sum_of_neighbours(mask).clamp(min=1)
    for share in SHARPENING:
        image = torch.addcmul(image, sum_of_neighbours(image), mask / neighbours, value=-share)
    return image


def _roughness_beyond(guide: Tensor) -> Callable[[Tensor], Tensor]:
    """For any images: the energy of their differences that the guide's do not explain, over that of a guide band."""
    step = 1 + guide[0].numel() // ENERGY_PIXELS

    def differences(image: Tensor) -> Tensor:
        return torch.cat([image[..., ::step].diff(dim=1).flatten(1), image[:, ::step].diff(dim=2).flatten(1)], 1)

    known = differences(guide)
    gram = known.double() @ known.double().T
    inverse, unit = torch.linalg.pinv(gram, rtol=1e-6, hermitian=True), gram.diagonal().mean().clamp(min=1e-12)

    def roughness(image: Tensor) -> Tensor:
        own = differences(image)
        cross = (own @ known.T).double()
        return (own.square().sum(1) - (cross @ inverse * cross).sum(1)).clamp(min=0) / unit

    return roughness
