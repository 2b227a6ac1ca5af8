"""The Gaussian posterior of the coefficient images, given the noise variances and the prior."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Generator, Tensor

from ..model.likelihood import Likelihood
from ..model.priors import Prior
from .conjugate_gradients import conjugate_gradients
from .diagnostics import ConvergenceWarning

# By the dtype of the images: how far the residual falls before a solve counts as converged.
TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12}
DRAW_TOLERANCE = 3e-3  # a draw is only needed to a small share of its own size
MAX_ITERATIONS = 2000


class Solver(Protocol):
    """Applies the posterior covariance if `exact`, and an approximation of it if not."""

    exact: bool

    def __call__(self, rhs: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class GaussianPosterior:
    """Its precision Q is the prior's plus each image's. Set `exact=False` if `solver` was built for another prior."""

    likelihood: Likelihood
    prior: Prior
    solver: Solver
    exact: bool = True

    def precision(self, coefficients: Tensor) -> Tensor:
        """Q U"""
        return self.likelihood.precision(coefficients) + self.prior.precision(coefficients)

    def pull(self, coefficients: Tensor | None = None) -> Tensor:
        """Minus the gradient of the potential at U, which is zero by default."""
        pull, mean = self.likelihood.pull(coefficients), self.prior.mean
        if coefficients is None:
            return pull if mean is None else pull + self.prior.precision(mean)
        return pull - self.prior.precision(coefficients if mean is None else coefficients - mean)

    @torch.no_grad()
    def solve(self, rhs: Tensor, tolerance: float | None = None, iterations: int | None = None) -> Tensor:
        """Q^-1 rhs. With `iterations`, it stops there without complaint."""
        if self.exact and self.solver.exact:
            return self.solver(rhs)
        tolerance = tolerance or TOLERANCE[self.likelihood.anchor.observation.image.dtype]
        solution, converged = conjugate_gradients(
            self.precision, rhs, self.solver, tolerance, iterations or MAX_ITERATIONS
        )
        if not converged and iterations is None:
            warnings.warn(
                f"conjugate gradients had not converged after {MAX_ITERATIONS} steps; "
                "a larger noise_variance makes the problem easier",
                ConvergenceWarning,
                stacklevel=2,
            )
        return solution

    def mean(self, start: Tensor | None = None, iterations: int | None = None) -> Tensor:
        """The posterior mean, as a Newton step from `start`. Gradients are implicit: they cost one more solve."""
        with torch.no_grad():
            mean = self.solve(self.pull(start), iterations=iterations)
            mean = mean if start is None else mean + start
        if torch.is_grad_enabled() and (pull := self.pull(mean)).requires_grad:
            return mean + _Implicit.apply(pull, self)
        return mean

    def perturbation(self, generator: Generator) -> Tensor:
        """A draw from N(0, Q): each term adds its own noise."""
        from_images = self.likelihood.perturbation(generator)
        return from_images + self.prior.perturbation(from_images, generator)

    @torch.no_grad()
    def deviation(self, generator: Generator, iterations: int | None = None) -> Tensor:
        """A draw from the posterior, less its mean."""
        return self.solve(self.perturbation(generator), DRAW_TOLERANCE, iterations)


class _Implicit(torch.autograd.Function):
    """Q^-1 applied to a pull that is known to be zero: nothing to compute forwards, and one solve backwards."""

    @staticmethod
    def forward(context: Any, pull: Tensor, posterior: GaussianPosterior) -> Tensor:
        context.posterior = posterior
        return torch.zeros_like(pull)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        with torch.autocast(gradient.device.type, enabled=False):
            return context.posterior.solve(gradient.contiguous()), None
