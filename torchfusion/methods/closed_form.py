"""One Gaussian solve, under a stationary prior fitted to the images."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from torch import Generator, Tensor

from ..inference.fourier import FourierSolver
from ..inference.gaussian import GaussianPosterior
from ..model.field_fit import fit_field
from ..model.fit import SpectralModel, fit_spectral_model
from ..model.likelihood import Likelihood
from ..model.observations import Observations
from ..model.priors import Field, StationaryPrior
from ..model.waves import Waves
from ..operators.spectral import mix
from .base import Estimate, Method, Run


@dataclass(frozen=True)
class StationaryModel:
    spectral: SpectralModel
    field: Field

    def posterior(self, observations: Observations) -> GaussianPosterior:
        likelihood = Likelihood.of(observations, self.spectral)
        waves = Waves(observations.size, observations.periodic, self.field.covariance.device)
        return GaussianPosterior(likelihood, StationaryPrior(self.field, waves), FourierSolver(likelihood, self.field))


@dataclass(frozen=True)
class ClosedForm(Method[StationaryModel]):
    """The posterior mean under the prior precision Sigma^-1 (x) (a + laplacian)^nu. It has no setting to tune.

    Gradients reach the images and learnable sensors, through the fitted noise, subspace and Sigma too. Only the
    discrete choices are held fixed: the subspace's size, and a and nu, which come from a grid.
    """

    differentiable: ClassVar[bool] = True

    def fit(self, observations: Observations, run: Run) -> StationaryModel:
        spectral = fit_spectral_model(observations)
        return StationaryModel(spectral, fit_field(observations, spectral, match_sharpest=True))

    def solve(self, observations: Observations, fitted: StationaryModel, run: Run) -> Estimate:
        posterior, subspace, field = fitted.posterior(observations), fitted.spectral.subspace, fitted.field
        return Estimate(
            subspace.expand(posterior.mean()),
            fitted.spectral.noise_variance,
            draw=partial(_deviation, posterior, subspace.basis),
            diagnostics={
                "subspace": len(subspace),
                "eigenvalues": subspace.eigenvalues,
                "covariance": field.covariance.detach(),
                "offset": field.offset,
                "power": field.power,
            },
        )


def _deviation(posterior: GaussianPosterior, basis: Tensor, generator: Generator) -> Tensor:
    return mix(basis, posterior.deviation(generator))
