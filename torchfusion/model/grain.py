"""The part of a scene that changes from pixel to pixel and that no sensor resolves, in the subspace and outside it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ..operators.spectral import mix
from ..randomness import normal
from .holes import bridge_bands
from .likelihood import Likelihood
from .linalg import identity_like
from .noise import comparable_pixels, disagreement
from .observations import Observation, Observations
from .subspace import Subspace

# The anchor bounds grain but cannot measure it. These were fitted together, once, for 90% intervals to cover 90% on
# 22 problems made from 7 public scenes. Each share is of a variance in the anchor, traced back through its blur.
UNEXPLAINED_SHARE = 0.5  # of the detail that the sharp images do not predict
UNEXPLAINED_LIMIT = 300.0  # in units of the noise's variance; what is stronger is structure, which the edge prior has
OUTSIDE_SHARE = 0.7  # of what the subspace leaves
OUTSIDE_LIMIT = 1e-3  # of the band's variance; what is stronger is the sensor's noise
SCENE_SHARES = (7.0, 0.25)  # in the subspace and outside it: of apparent noise that is shown to be the scene's
LEAST_OVERLAP = 0.05  # below this correlation between neighbouring footprints, chance would swamp it


@dataclass(frozen=True)
class Grain:
    """White in space, with the covariance root root^T + diag(outside^2) between bands."""

    root: Tensor  # (bands, K), float64
    outside: Tensor  # (bands,), float64

    @property
    def variance(self) -> Tensor:
        return self.root.square().sum(1) + self.outside.square()

    def draw(self, like: Tensor, generator: Generator) -> Tensor:
        """Shaped and typed as the scene `like`."""
        inside = mix(self.root, normal(like, generator, (self.root.shape[1], *like.shape[1:])))
        return inside.addcmul_(normal(like, generator), self.outside.to(like)[:, None, None])


def fit_grain(likelihood: Likelihood, subspace: Subspace, unexplained: Tensor) -> Grain:
    """`unexplained` is the covariance of the anchor's detail that the sharp images do not predict, in the subspace."""
    observations, term, anchor = likelihood.observations, likelihood.anchor, likelihood.observations.anchor
    left = (term.target - mix(term.mixing, subspace.project(anchor))) * anchor.live[:, None, None]
    left = left if anchor.complete is None else left * anchor.complete
    variance = left.square().sum((1, 2)).double() / left.ne(0).any(0).sum().clamp(min=1)
    # A blur divides the variance of white grain by this.
    dilution = 1 if anchor.spatial is None else 1 / anchor.spatial.stencil.taps.square().sum()
    from_scene = dilution * torch.maximum(_cancelling_share(observations, variance), _blurred_share(anchor, left))

    values, vectors = torch.linalg.eigh(unexplained)
    values = UNEXPLAINED_SHARE * _at_most(dilution * (values - 1).clamp(min=0), UNEXPLAINED_LIMIT)
    values, vectors = torch.linalg.eigh(
        vectors * values @ vectors.T + SCENE_SHARES[0] * from_scene * _unseen(likelihood)
    )
    limit = OUTSIDE_LIMIT * anchor.image.var((1, 2), correction=0)
    outside = OUTSIDE_SHARE * _at_most(dilution * variance, limit) + SCENE_SHARES[1] * from_scene * variance
    deviation = observations.lift(bridge_bands(outside.sqrt(), anchor.live)).abs()
    return Grain(subspace.basis @ vectors * values.clamp(min=0).sqrt(), deviation)


def _at_most(value: Tensor, limit: Tensor | float) -> Tensor:
    """A smooth minimum."""
    return torch.where(value > 0, value * limit / (value + limit), 0)


def _unseen(likelihood: Likelihood) -> Tensor:
    """(K, K): the projection on the spectra to which the other images are blind."""
    mixing = torch.cat([term.whitened_mixing for term in likelihood.others])
    return identity_like(mixing, mixing.shape[1]) - torch.linalg.pinv(mixing, rtol=1e-9) @ mixing


def _cancelling_share(observations: Observations, variance: Tensor) -> Tensor:
    """How much of the anchor's apparent noise, of this `variance`, is the scene's: that part cancels between images."""
    anchor, other = observations.anchor, observations.others[0]
    if other.spatial is not None or other.response is None or not other.live.any():
        return variance.new_zeros(())
    power, expected = disagreement(observations, variance, comparable_pixels(anchor, other))
    return (1 - (power / expected).nan_to_num(1).median()).clamp(0, 1)


def _blurred_share(anchor: Observation, left: Tensor) -> Tensor:
    """The same share, seen in what the subspace has `left`: only the scene's part is correlated by the blur."""
    share = left.new_zeros((), dtype=torch.float64)
    if anchor.spatial is None or min(left.shape[1:]) < 2:
        return share
    taps, ratio = anchor.spatial.stencil.taps, anchor.ratio
    overlap = sum((each[ratio:] * each[:-ratio]).sum() for each in (taps, taps.T)) / (2 * taps.square().sum())
    left = F.normalize(left.flatten(1), eps=1e-30).view(left.shape)
    products = sum((each[:, 1:] * each[:, :-1]).sum() for each in (left, left.mT))
    correlation = products / (2 * left.square().sum().clamp(min=1))
    # Cubed, because a little smooth signal left over gives a small correlation too.
    return torch.where(overlap > LEAST_OVERLAP, (correlation / overlap).clamp(0, 1) ** 3, share)
