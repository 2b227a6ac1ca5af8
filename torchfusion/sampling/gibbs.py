"""The hybrid Gibbs sampler: the paper's Algorithm 1."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Generator, Tensor

from ..estimation.spectral_model import SpectralModel
from ..estimation.subspace import Subspace
from ..model.hyperpriors import NoisePrior, covariance_scale, draw_covariance, draw_noise
from ..model.likelihood import Likelihood
from ..model.potential import Energy
from ..observations.images import Observations
from ..operators.spectral import mix
from ..priors.stationary import Matern
from ..solvers.modes import CoarseModes
from .base import Sampler, State
from .collapsed import CollapsedKernel, find_mode
from .conditionals import PixelwiseConditional
from .hmc import Move
from .kernels import Schedule, Transition
from .marginal import Marginal


class Gibbs(Sampler):
    """Sweeps over Sigma, the coefficients and the noise variances. Given a `covariance`, only the coefficients move."""

    def __init__(
        self,
        observations: Observations,
        model: SpectralModel,
        schedule: Schedule,
        extra_prior: Energy | None = None,
        covariance: Tensor | None = None,
    ) -> None:
        coarse, likelihood = observations.coarse, Likelihood.of(observations, model)
        prior_mean = coarse.spatial.interpolate(_coarse_coefficients(likelihood, model.subspace))
        super().__init__(likelihood, model.subspace, prior_mean, schedule, extra_prior, covariance is None)
        self.noise_priors = NoisePrior.for_each(self.likelihood, self.hierarchical)
        self.covariance_scale, self.modes = covariance_scale(coarse), CoarseModes(coarse)
        variances, self.collapsed = list(model.noise_variance), None
        if covariance is None:
            marginal, mode = self._find_mode()
            self.noise_priors = NoisePrior.for_each(self.likelihood, True, marginal.unpack(mode)[1])
            marginal, mode = self._find_mode(mode)
            covariance, variances = marginal.unpack(mode)
            if schedule.preconditioned and extra_prior is None and marginal.exact:
                self.collapsed = CollapsedKernel(marginal, mode)
        self._start_from(covariance, variances)

    @property
    def monitored_move(self) -> str:
        return super().monitored_move if self.collapsed is None else "collapsed"

    def sweep(self, state: State, iteration: int, generator: Generator) -> tuple[State, Transition]:
        collapsed = None
        if self.hierarchical:
            state = replace(state, covariance=draw_covariance(state.position, self.covariance_scale, generator))
        if self.collapsed is not None:
            state, collapsed = self._move_hyperparameters(self.collapsed, state, iteration, generator)
        law = self._conditional(state.covariance, state.noise_variance)
        transition = self.kernel(law, state.position, state.step_size, iteration, generator)
        state = replace(state, position=transition.move.position, step_size=transition.step_size)
        if self.hierarchical:
            variances = draw_noise(law.likelihood, self.noise_priors, state.position, generator)
            state = replace(state, noise_variance=variances)
        return state, transition._replace(collapsed=collapsed)

    def _find_mode(self, start: Tensor | None = None) -> tuple[Marginal, Tensor]:
        marginal = Marginal(self.likelihood, self.noise_priors, self.modes)
        guess = self.subspace.eigenvalues[: len(self.subspace)].clamp(min=1) / 2 + self.covariance_scale / 10
        return marginal, find_mode(marginal, marginal.pack(guess.diag()) if start is None else start)

    def _move_hyperparameters(
        self, kernel: CollapsedKernel, state: State, iteration: int, generator: Generator
    ) -> tuple[State, Move]:
        """Sound only because the coefficients, and with them the nodata, are drawn afresh straight afterwards."""
        likelihood = self.likelihood.with_noise(state.noise_variance).imputed(state.position, generator)
        move, covariance, variances = kernel(likelihood, state.covariance, state.collapsed_step_size.value, generator)
        size = state.collapsed_step_size.targeted(move, iteration, self.schedule.burn_in, largest=1.0)
        return replace(state, covariance=covariance, noise_variance=variances, collapsed_step_size=size), move

    def _conditional(self, covariance: Tensor, variances: list[Tensor]) -> PixelwiseConditional:
        extra = None if self.extra_prior is None else self.extra_energy
        return PixelwiseConditional(self.likelihood.with_noise(variances), Matern(covariance), extra, self.modes)


def _coarse_coefficients(likelihood: Likelihood, subspace: Subspace) -> Tensor:
    """In a tile that the coarse image does not reach, they are what the others predict of it."""
    coarse = likelihood.coarse.observation
    if coarse.valid_bands.any():
        return subspace.project(coarse)
    precision = subspace.eigenvalues[: len(subspace)].clamp(min=1).reciprocal().diag()
    evidence = torch.zeros_like(likelihood.coarse.target[: len(subspace)])
    for term in likelihood.others:
        precision += term.gram
        evidence += mix(term.whitened_mixing.T, coarse.spatial(term.observation.spatial.back_project(term.residual())))
    return mix(torch.linalg.inv(precision), evidence)
