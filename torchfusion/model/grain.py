"""The part of a scene that changes from pixel to pixel and that no sensor resolves, in the subspace and outside it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..operators.spectral import mix
from ..randomness import normal
from .likelihood import Likelihood
from .noise import comparable_pixels
from .observations import Observations
from .subspace import Subspace, bridge_bands

# The anchor bounds grain but cannot measure it. These shares were fitted together, once, for 90% intervals to cover
# 90% on 22 problems made from 7 public scenes.
UNEXPLAINED_SHARE = 0.5  # of the anchor's unexplained detail, traced back through the blur
WHITE_LIMIT = 10.0  # in units of the noise's variance: stronger components are structure, which the edge prior has
NOISE_SHARES = (1.8, 0.14)  # in the subspace and outside it: of the anchor's noise, below which grain can hide
SCENE_SHARES = (7.0, 0.2)  # the same, for what looks like noise but is the scene's, traced back through the blur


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
    observations, term = likelihood.observations, likelihood.anchor
    anchor = observations.anchor
    left = (term.target - mix(term.mixing, subspace.project(anchor))) * anchor.live[:, None, None]
    outside = (left if anchor.valid is None else left * anchor.valid).square().sum((1, 2)) / anchor.counts.clamp(min=1)
    # A blur divides the variance of white grain by this.
    dilution = 1 if anchor.spatial is None else 1 / anchor.spatial.stencil.taps.square().sum()
    from_scene = dilution * _scene_share(observations, outside)
    in_subspace, beyond = (noise + scene * from_scene for noise, scene in zip(NOISE_SHARES, SCENE_SHARES, strict=True))

    values, vectors = torch.linalg.eigh(unexplained)
    excess = (values - 1).clamp(min=0)
    covariance = vectors * (UNEXPLAINED_SHARE * dilution * excess / (1 + excess / WHITE_LIMIT)) @ vectors.T
    values, vectors = torch.linalg.eigh(covariance + in_subspace * _unseen(likelihood))
    deviation = observations.lift(bridge_bands((beyond * outside).sqrt(), anchor.live)).abs()
    return Grain(subspace.basis @ vectors * values.clamp(min=0).sqrt(), deviation)


def _unseen(likelihood: Likelihood) -> Tensor:
    """(K, K): the projection on the spectra to which the other images are blind."""
    mixing = torch.cat([term.whitened_mixing for term in likelihood.others])
    return torch.eye(mixing.shape[1]).to(mixing) - torch.linalg.pinv(mixing, rtol=1e-9) @ mixing


def _scene_share(observations: Observations, variance: Tensor) -> Tensor:
    """How much of the anchor's apparent noise, of this `variance`, is the scene's: that part cancels between images."""
    anchor, other = observations.anchor, observations.others[0]
    if other.spatial is not None or other.response is None or not other.live.any():
        return variance.new_zeros(())
    response = other.response[other.live] @ observations.lift(torch.eye(len(variance)).to(variance))
    difference = anchor.degrade(other.image[other.live]) - mix(response, anchor.image)
    usable = comparable_pixels(anchor, other)
    squares = (difference.flatten(1) if usable is None else difference[:, usable]).double().square().mean(1)
    return (1 - (squares / (response.square() @ variance)).nan_to_num(1).median()).clamp(0, 1)
