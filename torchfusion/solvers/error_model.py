"""The error of a fused image: that of the posterior alone, or the adaptive method's sum of three Gaussian parts."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..core.blocks import allocate, channel_groups, row_strips
from ..core.randomness import normal
from ..core.tags import Stored
from ..operators.filters import blur, smooth
from ..operators.spectral import mix
from ..priors.nugget import Nugget
from .gaussian import GaussianPosterior

FINEST = 0.8  # pixels; the coarse image never confirms what a Gaussian this narrow takes out of the prior mean

# Pooled over neighbouring pixels, a few rough draws give intervals as good as many exact ones.
DRAWS = 3
FINE_TOLERANCE = 1e-3  # for samples
DRAW_STEPS = 100


@dataclass(frozen=True)
class PosteriorError(Stored, tag="posterior error"):
    posterior: GaussianPosterior
    basis: Tensor

    def draw(self, generator: Generator) -> Tensor:
        """One error image, (bands, height, width)."""
        return mix(self.basis, self.posterior.deviation(generator))


@dataclass(frozen=True)
class ErrorModel(Stored, tag="error model"):
    """The posterior in the subspace, the error of its prior mean, and the nugget."""

    posterior: GaussianPosterior
    prior_mean: Tensor
    basis: Tensor
    nugget: Nugget
    # Where the sharpest image has no data, and a posterior without that image to stand in there: with little noise,
    # the full one would take thousands of steps to show its spread there.
    gap: tuple[Tensor, GaussianPosterior] | None = None

    def draw(self, generator: Generator) -> Tensor:
        """One error image, (bands, height, width)."""
        deviation, mean_error = self._deviation(generator, rough=False), self.mean_error()
        error = mix(self.basis, deviation.addcmul_(mean_error, normal(mean_error[:1], generator)))
        return error.add_(self.nugget.draw(error, generator))

    def std_(self, variance: Tensor) -> Tensor:
        """The standard deviation of `draw`, in the place of the `posterior_variance`."""
        mean_error = self.mean_error().to(variance)
        for bands in channel_groups(variance):
            variance[bands] += self.mean_variance(mean_error, bands)
        return torch.sqrt_(variance.add_(self.nugget.variance[: len(variance)].to(variance)[:, None, None]))

    def mean_variance(self, mean_error: Tensor, bands: slice) -> Tensor:
        return smooth(smooth(mix(self.basis[bands], mean_error).square_()))

    def posterior_variance(self, generator: Generator) -> Tensor:
        """Of the result's bands, pooled over each pixel's neighbours."""
        observations = self.posterior.likelihood.observations
        bands = observations.bands
        variance = allocate(observations.coarse.image, (bands, *observations.size)).zero_()
        for _ in range(DRAWS):
            deviation = self._deviation(generator, rough=True).to(variance)
            for rows in row_strips(variance):
                error = mix(self.basis[:bands], deviation[:, rows])
                variance[:, rows].addcmul_(error, error, value=1 / DRAWS)
            del deviation  # before the next solve
        for group in channel_groups(variance):
            variance[group] = smooth(smooth(variance[group]))
        return variance

    def _deviation(self, generator: Generator, rough: bool) -> Tensor:
        if rough:
            deviation = self.posterior.rough_deviation(generator, DRAW_STEPS)
        else:
            deviation = self.posterior.solve(self.posterior.perturbation(generator), FINE_TOLERANCE, DRAW_STEPS)
        if self.gap is None:
            return deviation
        unseen, stand_in = self.gap
        draw = stand_in.rough_deviation if rough else stand_in.deviation
        return torch.where(unseen, draw(generator, DRAW_STEPS), deviation)

    def mean_error(self) -> Tensor:
        return finest_detail(self.prior_mean)


def finest_detail(image: Tensor) -> Tensor:
    return image - blur(image, FINEST)
