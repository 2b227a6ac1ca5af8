"""A Gaussian posterior whose prior follows the scene: a learnt mean, and a covariance for every edge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..inference.error_model import ErrorModel
from ..inference.fourier import FourierSolver
from ..inference.gaussian import GaussianPosterior
from ..model.edges import EdgeStatistics
from ..model.field_fit import fit_field
from ..model.fit import fit_spectral_model
from ..model.grain import Grain, fit_grain
from ..model.likelihood import Likelihood
from ..model.noise import comparable_pixels
from ..model.observations import Observations
from ..model.prior_mean import PriorMean, fit_prior_mean
from ..model.priors import Field, StationaryPrior
from ..model.waves import Waves
from ..operators.spectral import mix
from ..randomness import make_generator
from .base import Estimate, Method, Run, Step
from .closed_form import StationaryModel

# Chosen on 18 problems made from 7 public scenes: more of any of them adds under 0.05 dB on average.
LEADING = 10  # components with a full covariance per edge
ROUNDS = 3
TOLERANCE = 0.1  # by which each round cuts its residual
MAX_STEPS = 100
FIT_SEED = 0  # the random features are the same in every run, so the image does not depend on the seed


@dataclass(frozen=True)
class AdaptiveModel:
    """What holds for a whole scene."""

    first: StationaryModel  # gives the first estimate, and so the guide
    mean: PriorMean
    field: Field  # the stationary prior about that mean, from which the rounds start
    edges: EdgeStatistics
    grain: Grain


class _Start(NamedTuple):
    likelihood: Likelihood
    prior_mean: Tensor
    estimate: Tensor


@dataclass(frozen=True)
class Adaptive(Method[AdaptiveModel]):
    """Settings of the method "adaptive", which gives the best image and has nothing to tune.

    uncertainty: False gives the same image sooner, with no `std`, intervals or samples.
    """

    uncertainty: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.uncertainty, bool):
            raise ValueError(f"uncertainty must be True or False, not {self.uncertainty!r}")

    def estimate(self, observations: Observations, run: Run) -> Estimate:
        return self._adapt(*_fit(observations), run)

    def fit(self, observations: Observations, run: Run) -> AdaptiveModel:
        return _fit(observations)[0]

    def solve(self, observations: Observations, fitted: AdaptiveModel, run: Run) -> Estimate:
        first = fitted.first.posterior(observations)
        mean = fitted.mean(_guide(first)).to(fitted.first.spectral.subspace.dtype)
        estimate = _stationary_about(mean, first.likelihood, fitted.field).mean()
        return self._adapt(fitted, _Start(first.likelihood, mean, estimate), run)

    def _adapt(self, fitted: AdaptiveModel, start: _Start, run: Run) -> Estimate:
        """Fit the edges' covariances to the estimate, and the estimate under them, in turn."""
        likelihood, mean, estimate = start
        spectral, seen = fitted.first.spectral, _seen_sharply(likelihood.observations)
        subspace = spectral.subspace
        for index in range(1, ROUNDS + 1):
            prior = fitted.edges.prior(estimate, mean, seen)
            posterior = GaussianPosterior(likelihood, prior, FourierSolver(likelihood, prior.stationary()), exact=False)
            estimate = estimate + posterior.solve(posterior.pull(estimate), TOLERANCE, MAX_STEPS)
            run.report(Step(index, ROUNDS, {}, partial(subspace.expand, estimate)))
        diagnostics = {"subspace": len(subspace), "eigenvalues": subspace.eigenvalues}
        found = Estimate(subspace.expand(estimate), spectral.noise_variance, diagnostics=diagnostics)
        if not self.uncertainty:
            return found
        errors = ErrorModel(posterior, mean, subspace.basis, fitted.grain)
        return replace(found, std=errors.std(make_generator(mean.device, run.seed)), draw=errors.draw)


def _fit(observations: Observations) -> tuple[AdaptiveModel, _Start]:
    anchor, spectral = observations.anchor, fit_spectral_model(observations)
    subspace, generator = spectral.subspace, make_generator(anchor.image.device, FIT_SEED)
    first = StationaryModel(spectral, fit_field(observations, spectral))
    posterior = first.posterior(observations)
    guide, likelihood = _guide(posterior), posterior.likelihood

    usable = comparable_pixels(anchor, observations.others[0])
    prior_mean = fit_prior_mean(guide, anchor, subspace.project(anchor), usable, generator)
    mean = prior_mean(guide).to(subspace.dtype)

    field = fit_field(_less(mean, likelihood), spectral)
    posterior = _stationary_about(mean, likelihood, field)
    estimate, deviation = posterior.mean(), posterior.deviation(generator)
    edges = EdgeStatistics.of(estimate - mean, deviation, _seen_sharply(observations), LEADING)
    grain = fit_grain(likelihood, subspace, prior_mean.unexplained)
    return AdaptiveModel(first, prior_mean, field, edges, grain), _Start(likelihood, mean, estimate)


def _guide(posterior: GaussianPosterior) -> Tensor:
    """The bands of the other images as the posterior has them: denoised, sharp, whole, and in units of their noise."""
    likelihood = posterior.likelihood
    mixing = torch.cat([term.whitened_mixing for term in likelihood.others])
    return mix(mixing, posterior.mean()).to(likelihood.anchor.observation.image)


def _stationary_about(mean: Tensor, likelihood: Likelihood, field: Field) -> GaussianPosterior:
    observations = likelihood.observations
    prior = StationaryPrior(field, Waves(observations.size, observations.periodic, mean.device), mean)
    return GaussianPosterior(likelihood, prior, FourierSolver(likelihood, field))


def _less(mean: Tensor, likelihood: Likelihood) -> Observations:
    """The observations, with the coefficient images `mean` taken out of the anchor."""
    observations, anchor = likelihood.observations, likelihood.anchor.observation
    rest = replace(anchor, image=anchor.image - mix(likelihood.anchor.mixing, anchor.degrade(mean)).to(anchor.image))
    return replace(observations, items=tuple(rest if item is anchor else item for item in observations))


def _seen_sharply(observations: Observations) -> Tensor | None:
    """(height, width): where the sharpest image has data. None is everywhere."""
    sharpest = observations.others[0]
    return None if sharpest.valid is None and sharpest.live.any() else sharpest.footprint()
