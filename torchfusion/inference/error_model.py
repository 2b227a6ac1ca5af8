"""The error of the adaptive method's image, as a sum of three independent Gaussian parts."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..model.edges import smooth
from ..model.features import blur
from ..model.grain import Grain
from ..operators.spectral import mix
from ..randomness import normal
from .gaussian import GaussianPosterior

FINEST = 0.8  # pixels; the anchor never confirms what a Gaussian this narrow takes out of the prior mean

# Pooled over neighbouring pixels, a few rough draws give intervals as good as many exact ones.
DRAWS = 3
DRAW_TOLERANCE = 0.1
FINE_TOLERANCE = 1e-3  # for samples; and with holes, in which the preconditioner understates the residual
DRAW_STEPS = 100


@dataclass(frozen=True)
class ErrorModel:
    """The posterior in the subspace, doubt about its prior mean, and grain."""

    posterior: GaussianPosterior
    prior_mean: Tensor
    basis: Tensor
    grain: Grain
    # Where the sharpest image has no data, and a posterior without that image to stand in there: with little noise,
    # the full one would take thousands of steps to show its spread in a hole.
    gap: tuple[Tensor, GaussianPosterior] | None = None

    def draw(self, generator: Generator) -> Tensor:
        """One error image, (bands, height, width)."""
        deviation, doubt = self._deviation(generator, FINE_TOLERANCE), self._doubt()
        error = mix(self.basis, deviation.addcmul_(doubt, normal(doubt[:1], generator)))
        return error.add_(self.grain.draw(error, generator))

    def std(self, generator: Generator) -> Tensor:
        """The standard deviation of `draw`, pooled over each pixel's neighbours."""
        dtype = self.posterior.likelihood.anchor.observation.image.dtype
        variance = mix(self.basis, self._doubt().to(dtype)).square_()
        holed = any(item.valid is not None for item in self.posterior.likelihood.observations)
        for _ in range(DRAWS):
            error = mix(self.basis, self._deviation(generator, FINE_TOLERANCE if holed else DRAW_TOLERANCE).to(dtype))
            variance.addcmul_(error, error, value=1 / DRAWS)
        for bands in variance.split(16):  # bounds the memory
            bands.copy_(smooth(smooth(bands)))
        return torch.sqrt_(variance.add_(self.grain.variance.to(variance)[:, None, None]))

    def _deviation(self, generator: Generator, tolerance: float) -> Tensor:
        deviation = self.posterior.solve(self.posterior.perturbation(generator), tolerance, DRAW_STEPS)
        if self.gap is None:
            return deviation
        unseen, stand_in = self.gap
        return torch.where(unseen, stand_in.deviation(generator, DRAW_STEPS), deviation)

    def _doubt(self) -> Tensor:
        return self.prior_mean - blur(self.prior_mean, FINEST)
