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
from ..model.fit import SpectralModel, fit_spectral_model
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

# Chosen on 22 problems made from 7 public scenes.
LEADING = 10  # components with a full covariance per edge
COMPONENTS = 16  # at most, or half the bands if that is more: noise-free images would keep them all
ROUNDS = 3
TOLERANCE = 0.1  # by which each round cuts its residual
MAX_STEPS = 100  # of any one solve; most take under 20
ANCHOR_DISCOUNT = 1e3  # on its noise in the guide, whose features would otherwise predict it by copying it
FIT_SEED = 0  # the random features are the same in every run, so the image does not depend on the seed


@dataclass(frozen=True)
class AdaptiveModel:
    """What holds for a whole scene."""

    spectral: SpectralModel
    guide_field: Field  # the stationary prior under which the sharp images are denoised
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
        likelihood = Likelihood.of(observations, fitted.spectral)
        mean = fitted.mean(_guide(likelihood, fitted.guide_field)).to(fitted.spectral.subspace.dtype)
        estimate = _stationary(likelihood, fitted.field, mean).mean(iterations=MAX_STEPS)
        return self._adapt(fitted, _Start(likelihood, mean, estimate), run)

    def _adapt(self, fitted: AdaptiveModel, start: _Start, run: Run) -> Estimate:
        """Fit the edges' covariances to the estimate, and the estimate under them, in turn."""
        likelihood, mean, estimate = start
        subspace = fitted.spectral.subspace
        for index in range(1, ROUNDS + 1):
            posterior = _adapted(likelihood, fitted.edges, mean, estimate)
            estimate = estimate + posterior.solve(posterior.pull(estimate), TOLERANCE, MAX_STEPS)
            run.report(Step(index, ROUNDS, {}, partial(subspace.expand, estimate)))
            if index < ROUNDS:
                del posterior  # or two rounds' weights would be held at once
        diagnostics = {"subspace": len(subspace), "eigenvalues": subspace.eigenvalues}
        image = subspace.expand(estimate).to(likelihood.anchor.observation.image)
        found = Estimate(image, fitted.spectral.noise_variance, diagnostics=diagnostics)
        if not self.uncertainty:
            return found
        errors = ErrorModel(posterior, mean, subspace.basis, fitted.grain, _gap(likelihood, fitted.guide_field))
        return replace(found, std=errors.std(make_generator(mean.device, run.seed)), draw=errors.draw)


def _fit(observations: Observations) -> tuple[AdaptiveModel, _Start]:
    anchor, spectral = observations.anchor, _fit_spectra(observations)
    subspace, generator = spectral.subspace, make_generator(anchor.image.device, FIT_SEED)
    likelihood, guide_field = Likelihood.of(observations, spectral), fit_field(observations, spectral)

    guide, usable = _guide(likelihood, guide_field), comparable_pixels(anchor, observations.others[0])
    prior_mean = fit_prior_mean(guide, anchor, subspace.project(anchor), usable, generator)
    mean = prior_mean(guide).to(subspace.dtype)

    field = fit_field(_less(mean, likelihood), spectral, match_sharpest=True)
    posterior = _stationary(likelihood, field, mean)
    estimate, deviation = posterior.mean(iterations=MAX_STEPS), posterior.deviation(generator, MAX_STEPS)
    edges = EdgeStatistics.of(estimate - mean, deviation, _seen_sharply(observations), LEADING)
    grain = fit_grain(likelihood, subspace, prior_mean.unexplained)
    return AdaptiveModel(spectral, guide_field, prior_mean, field, edges, grain), _Start(likelihood, mean, estimate)


def _fit_spectra(observations: Observations) -> SpectralModel:
    spectral = fit_spectral_model(observations)
    most = max(
        COMPONENTS, len(observations.anchor.image) // 2, 1 + sum(len(item.image) for item in observations.others)
    )
    return spectral if len(spectral.subspace) <= most else fit_spectral_model(observations, most)


def _guide(likelihood: Likelihood, field: Field) -> Tensor:
    """The bands of every image but the anchor: denoised, on the scene's grid, whole, and in units of their noise."""
    noise = [term.variance * (ANCHOR_DISCOUNT if term is likelihood.anchor else 1) for term in likelihood.terms]
    posterior = _stationary(likelihood.with_noise(noise), field)
    others = sorted(likelihood.others, key=lambda term: (term.observation.ratio, len(term.mixing)))
    mixing = torch.cat([term.whitened_mixing for term in others])
    return mix(mixing, posterior.mean(iterations=MAX_STEPS)).to(likelihood.anchor.observation.image)


def _stationary(likelihood: Likelihood, field: Field, mean: Tensor | None = None) -> GaussianPosterior:
    observations = likelihood.observations
    prior = StationaryPrior(field, Waves(observations.size, observations.periodic, field.covariance.device), mean)
    return GaussianPosterior(likelihood, prior, FourierSolver(likelihood, field))


def _adapted(likelihood: Likelihood, edges: EdgeStatistics, mean: Tensor, estimate: Tensor) -> GaussianPosterior:
    observations = likelihood.observations
    prior = edges.prior(estimate, mean, _seen_sharply(observations), observations.anchor.image.dtype)
    return GaussianPosterior(likelihood, prior, FourierSolver(likelihood, prior.stationary()), exact=False)


def _gap(likelihood: Likelihood, field: Field) -> tuple[Tensor, GaussianPosterior] | None:
    """The pixels that the sharpest image lacks, if any, and the stationary posterior that ignores that image."""
    seen, sharpest = _seen_sharply(likelihood.observations), likelihood.observations.others[0]
    if seen is None or seen.all():
        return None
    noise = [term.variance * (torch.inf if term.observation is sharpest else 1) for term in likelihood.terms]
    return ~seen, _stationary(likelihood.with_noise(noise), field)


def _less(mean: Tensor, likelihood: Likelihood) -> Observations:
    """The observations, with the coefficient images `mean` taken out of the anchor."""
    observations, anchor = likelihood.observations, likelihood.anchor.observation
    rest = replace(anchor, image=anchor.image - mix(likelihood.anchor.mixing, anchor.degrade(mean)).to(anchor.image))
    return replace(observations, items=tuple(rest if item is anchor else item for item in observations))


def _seen_sharply(observations: Observations) -> Tensor | None:
    """(height, width): where the sharpest image has data. None is everywhere."""
    sharpest = observations.others[0]
    return None if sharpest.valid is None and sharpest.live.any() else sharpest.footprint()
