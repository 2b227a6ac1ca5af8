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
DRAW_STEPS = 100


@dataclass(frozen=True)
class ErrorModel:
    """The posterior in the subspace, doubt about its prior mean, and grain."""

    posterior: GaussianPosterior
    prior_mean: Tensor
    basis: Tensor
    grain: Grain

    def draw(self, generator: Generator) -> Tensor:
        """One error image, (bands, height, width)."""
        deviation, doubt = self.posterior.deviation(generator), self._doubt()
        error = mix(self.basis, deviation.addcmul_(doubt, normal(doubt[:1], generator)))
        return error.add_(self.grain.draw(error, generator))

    def std(self, generator: Generator) -> Tensor:
        """The standard deviation of `draw`, pooled over each pixel's neighbours."""
        dtype = self.posterior.likelihood.anchor.observation.image.dtype
        variance = mix(self.basis, self._doubt().to(dtype)).square_()
        for _ in range(DRAWS):
            deviation = self.posterior.solve(self.posterior.perturbation(generator), DRAW_TOLERANCE, DRAW_STEPS)
            error = mix(self.basis, deviation.to(dtype))
            variance.addcmul_(error, error, value=1 / DRAWS)
        for bands in variance.split(16):  # bounds the memory
            bands.copy_(smooth(smooth(bands)))
        return torch.sqrt_(variance.add_(self.grain.variance.to(variance)[:, None, None]))

    def _doubt(self) -> Tensor:
        return self.prior_mean - blur(self.prior_mean, FINEST)
