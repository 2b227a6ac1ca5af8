"""Adaptive Gram-Schmidt pansharpening (Aiazzi, Baronti and Selva, 2007), written from descriptions of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ..core.linalg import quotient
from ..core.tags import Stored
from ..observations.images import Observations
from ..operators.spectral import mix
from .base import Estimate, Method, Run
from .injection import InjectionImages

LEAST_EIGENVALUE = 1e-10  # of the bands' correlation, over the largest: below it, a direction is float32 rounding


@dataclass(frozen=True)
class Substitution(Stored, tag="component substitution"):
    weights: Tensor  # w, (sharp bands, bands)
    offsets: Tensor  # c, (sharp bands,)
    gains: Tensor  # g, (bands, sharp bands)


@dataclass(frozen=True)
class GSA(Method[Substitution]):
    """F_b = M~_b + g_b (P - I), with the intensity I = sum_b w_b M~_b + c and g_b = cov(M~_b, I) / var(I).

    w is the regression of the reduced P on the coarse bands, and c gives I the mean of P.
    """

    needs_coarse: ClassVar[bool] = True
    classical: ClassVar[bool] = True

    def fit(self, observations: Observations, run: Run) -> Substitution:
        images = InjectionImages(observations)
        bands, partners = len(images.coarse), images.partners()
        low = images.coarse_moments(images.coarse, images.reduced).covariance
        fine = images.sharp_moments(images.expanded, images.sharp)
        weights = low.new_zeros(len(images.sharp), bands)
        for partner in partners.unique():
            group = (partners == partner).nonzero()[:, 0]
            weights[partner, group] = _regression(low[group][:, group], low[group, bands + partner])
        covariance = fine.covariance[:bands, :bands] @ weights.T  # of each band with each intensity
        gains = quotient(covariance, (weights @ covariance).diagonal())
        own = partners[:, None] == torch.arange(len(weights), device=partners.device)
        return Substitution(weights, fine.mean[bands:] - weights @ fine.mean[:bands], gains * own)

    def solve(self, observations: Observations, fitted: Substitution, run: Run) -> Estimate:
        images = InjectionImages(observations)
        intensity = mix(fitted.weights, images.expanded) + fitted.offsets.to(images.sharp)[:, None, None]
        return Estimate(observations.lift_image(images.expanded + mix(fitted.gains, images.sharp - intensity)))


def _regression(covariance: Tensor, cross_covariance: Tensor) -> Tensor:
    scale = quotient(torch.ones_like(cross_covariance), covariance.diagonal().sqrt())
    inverse = torch.linalg.pinv(covariance * torch.outer(scale, scale), rtol=LEAST_EIGENVALUE, hermitian=True)
    return scale * (inverse @ (scale * cross_covariance))
