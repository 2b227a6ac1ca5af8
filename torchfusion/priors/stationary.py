"""What a solver needs of a Gaussian prior on the coefficient images U, and the stationary (Matern) prior.

Its lattice form is from Lindgren, Rue and Lindström (2011), "An explicit link between Gaussian fields and Gaussian
Markov random fields: the stochastic partial differential equation approach".
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Generator, Tensor

from ..core.blocks import channel_groups
from ..core.context import cached_property, in_any_mode
from ..core.randomness import WhiteNoise, normal
from ..core.sharing import shared
from ..core.tags import Stored
from ..core.transforms import RealTransform, laplacian
from ..operators.spectral import mix


class Prior(Protocol):
    """What a solver needs of a prior with precision P."""

    @property
    def mean(self) -> Tensor | None:
        """(K, height, width); None is zero."""

    def precision(self, coefficients: Tensor) -> Tensor:
        """P U"""

    def perturbation(self, like: Tensor, generator: Generator, white: WhiteNoise = normal) -> Tensor:
        """A draw whose covariance is P, shaped and typed as `like`."""

    def stationary(self) -> Matern:
        """The nearest stationary prior, whose exact solve preconditions this one's."""

    def local_stiffness(self, basis: Tensor) -> Tensor | None:
        """(K, height, width): its precision along each column of `basis` over that prior's. None is 1 everywhere."""


@dataclass(frozen=True)
class Matern(Stored, tag="Matern field"):
    """A Matern field in its lattice (SPDE) form, with precision covariance^-1 (x) (offset + laplacian)^power.

    Power 0 makes the pixels independent, as in the paper.
    """

    covariance: Tensor  # Sigma, (K, K), float64
    offset: float = 1.0
    power: float = 0.0

    @cached_property
    @in_any_mode
    def inverse_covariance(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky(self.covariance))

    def stiffness(self, row_frequencies: Tensor, column_frequencies: Tensor) -> Tensor:
        """The spatial factor of the precision, on a grid of frequencies."""
        return (self.power * (self.offset + laplacian(row_frequencies, column_frequencies)).log()).exp()


@dataclass(frozen=True)
class StationaryPrior(Stored, tag="stationary prior"):
    """A `Matern` on one grid, around `mean`."""

    matern: Matern
    transform: RealTransform
    mean: Tensor | None = None

    def precision(self, coefficients: Tensor) -> Tensor:
        if self.matern.power:
            stiffness, groups = self.stiffness.to(coefficients), channel_groups(coefficients)
            coefficients = torch.cat([self.transform.filter(coefficients[group], stiffness) for group in groups])
        return mix(self.matern.inverse_covariance, coefficients)

    def perturbation(self, like: Tensor, generator: Generator, white: WhiteNoise = normal) -> Tensor:
        noise = mix(torch.linalg.cholesky(self.matern.inverse_covariance), white(like, generator))
        if not self.matern.power:
            return noise
        root = self.stiffness.sqrt().to(noise)
        return torch.cat([self.transform.synthesise(noise[group] * root) for group in channel_groups(noise)])

    def stationary(self) -> Matern:
        return self.matern

    def local_stiffness(self, basis: Tensor) -> None:
        return None

    @cached_property
    def stiffness(self) -> Tensor:
        """At each frequency of the transform."""
        key = self.transform, self.matern.offset, self.matern.power
        return shared(key, lambda: self.matern.stiffness(*self.transform.frequencies()))
