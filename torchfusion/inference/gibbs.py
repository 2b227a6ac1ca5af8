"""The hybrid Gibbs sampler: the paper's Algorithm 1."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from ..model.fit import SpectralModel
from ..model.hyperpriors import NoisePrior, covariance_scale, draw_covariance, draw_noise
from ..model.likelihood import Likelihood
from ..model.marginal import Marginal
from ..model.modes import CoarseModes
from ..model.observations import Observations
from ..model.potential import Energy, Potential, gradient
from ..model.priors import Field, StationaryPrior
from ..model.waves import Waves
from ..randomness import normal, uniform
from .collapsed import collapsed_move, find_mode, metric_root
from .gaussian import GaussianPosterior
from .hmc import Move, plain_move, preconditioned_move
from .kronecker import KroneckerSolver
from .step_size import StepSize, first_step_size

Outcome = tuple[Move, StepSize, Tensor]  # the last is the potential after the move
QUARTER_TURN = math.pi / 2
DISPERSION = 0.5  # several chains start with their variances this far apart, as a standard deviation of logarithms


@dataclass(frozen=True)
class State:
    position: Tensor  # the coefficients u, less their prior mean
    covariance: Tensor  # Sigma
    noise_variance: list[Tensor]
    step_size: StepSize
    collapsed_step_size: StepSize


@dataclass(frozen=True)
class Kernel:
    """How the coefficients move."""

    preconditioned: bool
    leapfrog_steps: tuple[int, int]
    burn_in: int
    extra_prior: Energy | None = None


class Gibbs:
    """Sweeps over Sigma, the coefficients and the noise variances. Given a `covariance`, only the coefficients move."""

    def __init__(
        self, observations: Observations, model: SpectralModel, kernel: Kernel, covariance: Tensor | None = None
    ) -> None:
        self.kernel, self.subspace, self.hierarchical = kernel, model.subspace, covariance is None
        anchor = observations.anchor
        self.prior_mean = anchor.interpolate(model.subspace.project(anchor))
        self.likelihood = Likelihood.of(observations, model).about(self.prior_mean)
        self.noise_priors = NoisePrior.for_each(self.likelihood, self.hierarchical)
        self.covariance_scale, self.modes = covariance_scale(anchor), CoarseModes(anchor)
        self.first_noise, self.metric_root = list(model.noise_variance), None
        if covariance is None:
            marginal = Marginal(self.likelihood, self.noise_priors, self.modes)
            guess = model.subspace.eigenvalues[: len(model.subspace)].clamp(min=1) / 2 + self.covariance_scale / 10
            mode = find_mode(marginal, marginal.pack(guess.diag()))
            covariance, self.first_noise = marginal.unpack(mode)
            if kernel.preconditioned and kernel.extra_prior is None and self._marginal_is_exact():
                self.metric_root = metric_root(marginal, mode)
        self.first_covariance = covariance
        self.units = _standard_units(self.likelihood, covariance)

    def start(self, generator: Generator, dispersed: bool) -> State:
        """A draw of the coefficients with the hyperparameters at their mode, or scattered widely about it."""
        covariance, variances = self.first_covariance, self.first_noise
        if dispersed and self.hierarchical:
            scale = (DISPERSION / 2 * normal(covariance[0], generator)).exp()
            covariance = covariance * torch.outer(scale, scale)
            variances = [
                variance * (DISPERSION * prior.free * normal(variance, generator)).exp()
                for variance, prior in zip(variances, self.noise_priors, strict=True)
            ]
        posterior = self._posterior(self.likelihood.with_noise(variances), Field(covariance))
        position = posterior.solve(posterior.pull() + posterior.perturbation(generator))
        step_size = self._largest_angle()
        if not self.kernel.preconditioned:
            units = self.units.to(position)[:, None, None]
            step_size = first_step_size(
                lambda probe: units * posterior.precision(units * probe), normal(position, generator)
            )
        return State(position, covariance, variances, StepSize(step_size), StepSize(0.5))

    def sweep(self, state: State, iteration: int, generator: Generator) -> tuple[State, Move, Tensor]:
        """The next state, the coefficients' move, and the potential there. `iteration` counts from 1."""
        if self.hierarchical:
            state = replace(state, covariance=draw_covariance(state.position, self.covariance_scale, generator))
        if self.metric_root is not None:
            state = self._move_hyperparameters(state, self.metric_root, iteration, generator)
        likelihood = self.likelihood.with_noise(state.noise_variance)
        move_coefficients = self._move_preconditioned if self.kernel.preconditioned else self._move_plainly
        move, step_size, energy = move_coefficients(state, likelihood, iteration, generator)
        state = replace(state, position=move.position, step_size=step_size)
        if self.hierarchical:
            state = replace(state, noise_variance=draw_noise(likelihood, self.noise_priors, move.position, generator))
        return state, move, energy

    def scene(self, position: Tensor) -> Tensor:
        return self.subspace.expand(self.prior_mean + position)

    def _move_plainly(self, state: State, likelihood: Likelihood, iteration: int, generator: Generator) -> Outcome:
        """The paper's move, on the standardised coefficients."""
        units, extra = self.units.to(state.position)[:, None, None], self._extra_energy()
        potential = self._standardised_potential(likelihood, state.covariance)

        def energy(position: Tensor) -> Tensor:
            return potential(position) if extra is None else potential(position) + extra(position * units)

        force = potential.gradient if extra is None else lambda position: gradient(energy, position)[1]
        move = plain_move(
            state.position / units, energy, force, state.step_size.value, self._steps(generator), generator
        )
        step_size = state.step_size.windowed(move, iteration, self.kernel.burn_in)
        return (
            replace(move, position=move.position * units if move.accepted else state.position),
            step_size,
            energy(move.position),
        )

    def _move_preconditioned(
        self, state: State, likelihood: Likelihood, iteration: int, generator: Generator
    ) -> Outcome:
        field, extra = Field(state.covariance), self._extra_energy()
        potential, posterior = Potential(likelihood, field.inverse_covariance), self._posterior(likelihood, field)
        angle, steps = state.step_size.value, self._steps(generator)
        move = preconditioned_move(state.position, potential, posterior, extra, angle, steps, generator)
        step_size = state.step_size.targeted(move, iteration, self.kernel.burn_in, self._largest_angle())
        return move, step_size, potential(move.position) + (0 if extra is None else extra(move.position))

    def _standardised_potential(self, likelihood: Likelihood, covariance: Tensor) -> Potential:
        field = Field(covariance / torch.outer(self.units, self.units))
        return Potential(likelihood.in_units(self.units), field.inverse_covariance)

    def _steps(self, generator: Generator) -> int:
        """At random, so that no trajectory length resonates with the posterior."""
        fewest, most = self.kernel.leapfrog_steps
        return fewest + int(uniform(generator) * (most - fewest + 1))

    def _move_hyperparameters(self, state: State, root: Tensor, iteration: int, generator: Generator) -> State:
        """Sound only because the coefficients, and with them the holes, are drawn afresh straight afterwards."""
        likelihood = self.likelihood.with_noise(state.noise_variance).imputed(state.position, generator)
        marginal, size = Marginal(likelihood, self.noise_priors, self.modes), state.collapsed_step_size
        jittered = size.value * (0.7 + 0.6 * float(uniform(generator)))
        move = collapsed_move(marginal, marginal.pack(state.covariance), root, jittered, generator)
        covariance, variances = marginal.unpack(move.position)
        size = size.targeted(move, iteration, self.kernel.burn_in, largest=1.0)
        return replace(state, covariance=covariance, noise_variance=variances, collapsed_step_size=size)

    def _marginal_is_exact(self) -> bool:
        observations = self.likelihood.observations
        plain = all(item.foreign is None for item in observations)
        return self.modes.exact and plain and all(item.spatial is None for item in observations.others)

    def _posterior(self, likelihood: Likelihood, field: Field) -> GaussianPosterior:
        waves = Waves(likelihood.observations.size, False, self.prior_mean.device)
        solver = KroneckerSolver(likelihood, field.inverse_covariance, self.modes)
        return GaussianPosterior(likelihood, StationaryPrior(field, waves), solver)

    def _largest_angle(self) -> float:
        return QUARTER_TURN if self.kernel.extra_prior is None else 2 * QUARTER_TURN / sum(self.kernel.leapfrog_steps)

    def _extra_energy(self) -> Energy | None:
        extra_prior, dtype = self.kernel.extra_prior, self.likelihood.anchor.observation.image.dtype
        if extra_prior is None:
            return None

        def energy(position: Tensor) -> Tensor:
            value = extra_prior(self.scene(position).to(dtype))
            if not isinstance(value, Tensor) or (position.requires_grad and not value.requires_grad):
                raise ValueError("extra_prior must return a tensor through which autograd reaches the scene")
            return value.sum()

        return energy


def _standard_units(likelihood: Likelihood, covariance: Tensor) -> Tensor:
    """One unit per component: an identity mass needs some, and the paper names none.

    Each is the geometric mean of the component's narrowest and widest posterior spread. The data's own units, the
    noise's, or either spread alone cost 0.4 to 3 dB with a panchromatic image, because the chain then hardly moves.
    """
    sharp = Field(covariance).inverse_covariance + sum(t.gram for t in likelihood.terms if t.observation.ratio == 1)
    coarse = sum(t.gram / t.observation.ratio**2 for t in likelihood.terms if t.observation.ratio > 1)
    return (torch.linalg.inv(sharp).diagonal() / (sharp + coarse).diagonal()) ** 0.25
