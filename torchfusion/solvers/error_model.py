"""Draws of a fused image's error: from the posterior alone, or with the size and the tails of its error bars."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..core.blocks import channel_groups
from ..core.linalg import eigh, quotient
from ..core.randomness import normal
from ..core.tags import Stored
from ..operators.filters import finest_detail, smooth_
from ..operators.spectral import mix, mix_stack
from .gaussian import GaussianPosterior

POOLING = 4  # passes of `smooth`, which pool about 20 pixels: one rough draw then does as well as many exact ones
FINE_TOLERANCE = 1e-3  # for samples
DRAW_STEPS = 100
ERROR_DOF = 4  # of Student's t, across scenes: estimates from each pair's own residual or detail held less well


@dataclass(frozen=True)
class PosteriorError(Stored, tag="posterior error"):
    posterior: GaussianPosterior
    basis: Tensor

    def draw(self, generator: Generator) -> Tensor:
        """One error image, (bands, height, width)."""
        return mix(self.basis, self.posterior.deviation(generator))


@dataclass(frozen=True)
class Nugget(Stored, tag="nugget"):
    """White in space, with the covariance root root^T + diag(outside^2) between bands."""

    root: Tensor  # (bands, K), float64
    outside: Tensor  # (bands,), float64

    @staticmethod
    def of(variance: Tensor, covariance: Tensor, components: int) -> Nugget:
        """With this `variance`, and the leading `components` of the correlations in `covariance`."""
        scale = quotient(torch.ones_like(variance), covariance.diagonal()).sqrt()
        values, vectors = eigh(covariance * scale * scale[:, None])
        root = (vectors * values.clamp(min=0).sqrt())[:, :components]
        return Nugget(root * variance.sqrt()[:, None], (variance * (1 - root.square().sum(1)).clamp(min=0)).sqrt())

    def draw(self, like: Tensor, generator: Generator) -> Tensor:
        """Shaped and typed as the scene `like`."""
        inside = mix(self.root, normal(like, generator, (self.root.shape[1], *like.shape[1:])))
        return inside.addcmul_(normal(like, generator), self.outside.to(like)[:, None, None])


@dataclass(frozen=True)
class HeavyError(Stored, tag="heavy-tailed error"):
    """Gaussian draws, each value brought to its `std` by `scale`, and each pixel divided by a chi variable."""

    gaussian: Callable[[Generator], Tensor]
    scale: Tensor

    def draw(self, generator: Generator) -> Tensor:
        error = self.gaussian(generator)[: len(self.scale)] * self.scale
        chi_squared = normal(error, generator, (ERROR_DOF, *error.shape[1:])).square_().sum(0)
        return error.mul_(((ERROR_DOF - 2) / chi_squared).sqrt_())


@dataclass(frozen=True)
class ErrorModel(Stored, tag="error model"):
    """The posterior in the subspace, and a nugget for the error beyond it."""

    posterior: GaussianPosterior
    basis: Tensor
    # Where the sharpest image has no data, and a posterior without that image to stand in there: with little noise,
    # the full one would take thousands of steps to show its spread there.
    gap: tuple[Tensor, GaussianPosterior] | None = None
    nugget: Nugget | None = None
    variance: Tensor | None = None  # (bands, 1, 1): what the posterior's part is held to, since `std` has a rough one
    prior_mean: Tensor | None = None  # in results of earlier releases, whose error holds its finest detail too

    def draw(self, generator: Generator) -> Tensor:
        """One error image, (bands, height, width)."""
        deviation = self._deviation(generator, rough=False)
        if self.prior_mean is not None:
            deviation.addcmul_(finest_detail(self.prior_mean), normal(self.prior_mean[:1], generator))
        error = mix(self.basis, deviation)
        if self.variance is not None:
            error *= quotient(self.variance.to(error), error.square().mean((1, 2), keepdim=True)).sqrt()
        return error if self.nugget is None else error.add_(self.nugget.draw(error, generator))

    def widened(self, posterior: Tensor, variance: Tensor, covariance: Tensor) -> HeavyError:
        """With this `variance`. Of its ratio to the `posterior` one, a nugget makes up one root, and a scale the other.

        The nugget's bands are correlated as in `covariance`. Alone, it would average out of a field's mean too soon.
        """
        usual, own = variance.mean((1, 2)), posterior.mean((1, 2))
        beyond = (usual.sqrt() * own.sqrt() - own).clamp(min=0)
        nugget = Nugget.of(beyond.double(), covariance, self.basis.shape[1])
        scale = torch.empty_like(variance, dtype=torch.bfloat16)  # three digits do for a draw's size
        for bands in channel_groups(variance):
            scale[bands] = quotient(variance[bands], posterior[bands] + beyond[bands, None, None]).sqrt_()
        return HeavyError(replace(self, nugget=nugget, variance=own[:, None, None]).draw, scale)

    def posterior_variance(self, generator: Generator) -> Tensor:
        """From one draw, pooled over each pixel's neighbours."""
        deviation = self._deviation(generator, rough=True).to(self.posterior.likelihood.coarse.observation.image)
        variance = mix_stack(self.basis, deviation).square_()
        for group, _ in itertools.product(channel_groups(variance), range(POOLING)):
            smooth_(variance[group])
        return variance

    def _deviation(self, generator: Generator, rough: bool) -> Tensor:
        if rough:
            deviation = self.posterior.rough_deviation(generator, DRAW_STEPS)
        else:
            deviation = self.posterior.solve(self.posterior.perturbation(generator), FINE_TOLERANCE, DRAW_STEPS)
        if self.gap is None:
            return deviation
        unobserved, stand_in = self.gap
        draw = stand_in.rough_deviation if rough else stand_in.deviation
        return torch.where(unobserved, draw(generator, DRAW_STEPS), deviation)
