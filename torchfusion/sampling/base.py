"""What the Gibbs samplers share: the state of a chain, and what the code that runs chains asks of a sampler."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Generator, Tensor, nn

from ..core.randomness import normal
from ..estimation.subspace import Subspace
from ..model.hyperpriors import NoisePrior
from ..model.likelihood import Likelihood
from ..model.potential import Energy
from ..operators.black_box import bind
from .collapsed import FIRST_STEP_SIZE
from .conditionals import Conditional
from .kernels import PaperKernel, PreconditionedKernel, Schedule, Transition
from .step_size import StepSize

DISPERSION = 0.5  # several chains start with their variances this far apart, as a standard deviation of logarithms


@dataclass(frozen=True)
class State:
    position: Tensor  # the coefficients u, less their prior mean
    covariance: Tensor  # Sigma; empty under a prior that has none
    noise_variance: list[Tensor]
    step_size: StepSize
    collapsed_step_size: StepSize


class Sampler(ABC):
    """Sweeps over the coefficients and, if it is `hierarchical`, over the hyperparameters."""

    noise_priors: list[NoisePrior]

    def __init__(
        self,
        likelihood: Likelihood,
        subspace: Subspace,
        prior_mean: Tensor,
        schedule: Schedule,
        extra_prior: Energy | None,
        hierarchical: bool,
    ) -> None:
        self.subspace, self.prior_mean, self.schedule, self.hierarchical = subspace, prior_mean, schedule, hierarchical
        self.likelihood, image = likelihood.about(prior_mean), likelihood.coarse.observation.image
        self.extra_prior = bind(extra_prior, image) if isinstance(extra_prior, nn.Module) else extra_prior

    @abstractmethod
    def sweep(self, state: State, iteration: int, generator: Generator) -> tuple[State, Transition]:
        """The next state, and how it was reached. `iteration` counts from 1."""

    @abstractmethod
    def _conditional(self, covariance: Tensor, variances: list[Tensor]) -> Conditional:
        """The law of the coefficients at these hyperparameters."""

    def _start_from(self, covariance: Tensor, variances: list[Tensor]) -> None:
        self.first_covariance, self.first_noise = covariance, variances
        kernel = PreconditionedKernel if self.schedule.preconditioned else PaperKernel
        self.kernel = kernel(self.schedule, self._conditional(covariance, variances))

    def start(self, generator: Generator, dispersed: bool) -> State:
        """A draw of the coefficients with the hyperparameters at their first values, or scattered widely about them."""
        covariance, variances = self.first_covariance, self.first_noise
        if dispersed and self.hierarchical:
            scale = (DISPERSION / 2 * normal(covariance.diagonal(), generator)).exp()
            covariance = covariance * scale[:, None] * scale
            variances = [
                variance * (DISPERSION * prior.free * normal(variance, generator)).exp()
                for variance, prior in zip(variances, self.noise_priors, strict=True)
            ]
        law = self._conditional(covariance, variances)
        gaussian = law.gaussian()
        position = gaussian.solve(gaussian.negative_gradient() + gaussian.perturbation(generator))
        step_size = self.kernel.first_step_size(law, position, generator)
        return State(position, covariance, variances, StepSize(step_size), StepSize(FIRST_STEP_SIZE))

    @property
    def monitored_move(self) -> str:
        """The move whose acceptance, step size and divergences are recorded: the one that can be rejected, if any."""
        return "exact draw" if self.schedule.preconditioned and self.extra_prior is None else "coefficients"

    def scene(self, position: Tensor) -> Tensor:
        return self.subspace.expand(self.prior_mean + position)

    def extra_energy(self, position: Tensor) -> Tensor:
        if self.extra_prior is None:
            return position.new_zeros(())
        scene = self.scene(position).to(self.likelihood.coarse.observation.image.dtype)
        value = self.extra_prior(scene)
        if isinstance(value, Tensor) and value.shape[-3:] == scene.shape:
            raise ValueError(
                "extra_prior returns an image, but must return an energy. To use a denoiser, alternate it with "
                "torchfusion.DataConsistency; an energy for each value has to be summed"
            )
        if not isinstance(value, Tensor) or (position.requires_grad and not value.requires_grad):
            raise ValueError("extra_prior must return a tensor through which autograd reaches the scene")
        return value.sum()
