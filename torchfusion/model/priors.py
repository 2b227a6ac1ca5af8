"""Gaussian priors on the coefficient images U."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Generator, Tensor

from ..operators.spectral import mix
from ..randomness import normal
from .waves import Waves, laplacian


class Prior(Protocol):
    """What a solver needs of a prior with precision P."""

    @property
    def mean(self) -> Tensor | None:
        """(K, height, width); None is zero."""

    def precision(self, coefficients: Tensor) -> Tensor:
        """P U"""

    def perturbation(self, like: Tensor, generator: Generator) -> Tensor:
        """A draw from N(0, P), shaped and typed as `like`."""


@dataclass(frozen=True)
class Field:
    """The law of a stationary field, with precision covariance^-1 (x) (offset + laplacian)^power.

    Power 0 makes the pixels independent, as in the paper.
    """

    covariance: Tensor  # Sigma, (K, K), float64
    offset: float = 1.0
    power: float = 0.0

    def __post_init__(self) -> None:
        _ = self.inverse_covariance  # now: first asked for inside a solve, it would be cached without its gradient

    @cached_property
    def inverse_covariance(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky(self.covariance))

    def stiffness(self, row_frequencies: Tensor, column_frequencies: Tensor) -> Tensor:
        """The spatial factor of the precision, on a grid of frequencies."""
        return (self.power * (self.offset + laplacian(row_frequencies, column_frequencies)).log()).exp()


@dataclass(frozen=True)
class StationaryPrior:
    """A `Field` on one grid, around `mean`."""

    field: Field
    waves: Waves
    mean: Tensor | None = None

    def precision(self, coefficients: Tensor) -> Tensor:
        mixed = mix(self.field.inverse_covariance, coefficients)
        return self.waves.filter(mixed, self._stiffness.to(mixed)) if self.field.power else mixed

    def perturbation(self, like: Tensor, generator: Generator) -> Tensor:
        noise = mix(torch.linalg.cholesky(self.field.inverse_covariance), normal(like, generator))
        return self.waves.synthesise(noise * self._stiffness.sqrt().to(noise)) if self.field.power else noise

    @cached_property
    def _stiffness(self) -> Tensor:
        return self.field.stiffness(*self.waves.frequencies())
