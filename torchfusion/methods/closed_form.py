"""One Gaussian solve, under a stationary prior fitted to the images."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..core.randomness import make_generator
from ..core.tags import Stored
from ..estimation.exactness import exactness_of, projected
from ..estimation.spectral_model import SpectralModel, fit_spectral_model
from ..model.likelihood import Likelihood
from ..observations.images import Observations
from ..priors.stationary import Matern
from ..priors.stationary_fit import fit_matern
from ..solvers.error_bars import error_variance
from ..solvers.error_model import ErrorModel, PosteriorError
from ..solvers.gaussian import GaussianPosterior
from .base import FIT_SEED, Estimate, Method, Run
from .guess import GuessWeights


@dataclass(frozen=True)
class StationaryModel(Stored, tag="stationary model"):
    spectral: SpectralModel
    matern: Matern
    exactness: float = 0  # 1 if the coarse image has no noise
    guess: GuessWeights | None = None

    def posterior(self, observations: Observations) -> GaussianPosterior:
        return GaussianPosterior.stationary(Likelihood.of(observations, self.spectral), self.matern)


@dataclass(frozen=True)
class ClosedForm(Method[StationaryModel]):
    """The posterior mean under the prior precision Sigma^-1 (x) (a + laplacian)^nu. It has no setting to tune.

    Gradients reach the images and learnable sensors, through the fitted noise, subspace and Sigma too. Only the
    discrete choices are held fixed: the subspace's size, whether there is noise, and a and nu, which come from a grid.
    So `gradcheck` holds on `fuse` itself, in float64, with given sensors.
    """

    differentiable: ClassVar[bool] = True
    reconciles: ClassVar[bool] = True
    takes_guess: ClassVar[bool] = True

    @property
    def gives_std(self) -> bool:
        return True

    def estimate(self, observations: Observations, run: Run) -> Estimate:
        return _solve(observations, _fit(observations))[0]

    def fit(self, observations: Observations, run: Run) -> StationaryModel:
        return _fit(observations) if observations.guess is None else _solve(observations, _fit(observations))[1]

    def solve(self, observations: Observations, fitted: StationaryModel, run: Run) -> Estimate:
        return _solve(observations, fitted)[0]


def _fit(observations: Observations) -> StationaryModel:
    spectral = fit_spectral_model(observations)
    exactness = exactness_of(observations, spectral.subspace)
    return StationaryModel(spectral, fit_matern(observations, spectral, match_sharpest=True), exactness)


def _solve(observations: Observations, fitted: StationaryModel) -> tuple[Estimate, StationaryModel]:
    """The weights of a guess are fitted too, unless the model has them."""
    posterior, subspace, matern = fitted.posterior(observations), fitted.spectral.subspace, fitted.matern
    rough = posterior.mean_without_holes() if posterior.likelihood.has_nodata else None
    image, noise = subspace.expand(posterior.mean(step=rough)), fitted.spectral.noise_variance
    draw = PosteriorError(posterior, subspace.basis).draw
    diagnostics = {
        "subspace": len(subspace),
        "eigenvalues": subspace.eigenvalues,
        "covariance": matern.covariance.detach(),
        "offset": matern.offset,
        "power": matern.power,
    }
    if observations.guess is not None:
        weights = fitted.guess or GuessWeights.fit(observations, noise, image, _variance(posterior, fitted, image))
        image, fitted = weights.blend(observations, image), replace(fitted, guess=weights)
        diagnostics |= weights.diagnostics
    image = projected(image, observations, fitted.exactness)
    return Estimate(image, noise, draw=draw, diagnostics=diagnostics), fitted


@torch.no_grad()
def _variance(posterior: GaussianPosterior, fitted: StationaryModel, image: Tensor) -> Tensor:
    """The error that a guess is weighed against."""
    errors = ErrorModel(posterior, fitted.spectral.subspace.basis[: len(image)])
    least = errors.posterior_variance(make_generator(image.device, FIT_SEED)).to(image)
    return error_variance(posterior, least, image, fitted.exactness)[0]
