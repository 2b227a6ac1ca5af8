"""The Gaussian posterior of the coefficient images, given the noise variances and the prior.

Its mean solves Q U = b. Draws are by perturbation-optimisation: Q^-1 e has the covariance Q^-1 if e has the covariance
Q, and such an e is a sum of one independent draw for each term of Q.
See Orieux, Féron and Giovannelli (2012), "Sampling high-dimensional Gaussian distributions for general linear inverse
problems".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol, cast

import torch
from torch import Generator, Tensor

from ..core.conjugate_gradients import conjugate_gradients, truncated_conjugate_gradients_
from ..core.context import cached_property
from ..core.notices import ConvergenceWarning, warn
from ..core.randomness import WhiteNoise, normal, signs
from ..core.tags import Stored
from ..core.transforms import RealTransform
from ..model.likelihood import Likelihood, Term
from ..priors.stationary import Matern, Prior, StationaryPrior
from .dual import DualSolver
from .preconditioner import LocalPreconditioner

# By the dtype of the images: how far the residual falls before a solve counts as converged.
TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-12}
BACKWARD_TOLERANCE = {torch.float32: 1e-3, torch.float64: 1e-12}
DRAW_TOLERANCE = 3e-3  # a draw is only needed to a small share of its own size
MAX_ITERATIONS = 2000
# The `negligible` of a draw that only serves a pooled variance, which it leaves a few percent too low.
ROUGH_DRAW, ROUGH_DRAW_WITH_NODATA = 0.08, 0.02


class Solver(Protocol):
    """Applies the posterior covariance if `exact`, and an approximation of it if not."""

    exact: bool

    def __call__(self, rhs: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class GaussianPosterior(Stored, tag="Gaussian posterior"):
    """Its precision Q is the prior's plus each image's."""

    likelihood: Likelihood
    prior: Prior

    @staticmethod
    def stationary(likelihood: Likelihood, matern: Matern, mean: Tensor | None = None) -> GaussianPosterior:
        """Under a Matern prior, which wraps around only if the sensors do."""
        observations = likelihood.observations
        transform = RealTransform(observations.size, observations.periodic, matern.covariance.device)
        return GaussianPosterior(likelihood, StationaryPrior(matern, transform, mean))

    @cached_property
    def solver(self) -> Solver | DualSolver:
        if isinstance(self.prior, StationaryPrior) and DualSolver.suits(self.likelihood):
            return DualSolver(self.likelihood, self.prior)
        return LocalPreconditioner(self.likelihood, self.prior)

    def precision(self, coefficients: Tensor) -> Tensor:
        """Q U"""
        return self.likelihood.add_precision(coefficients, self.prior.precision(coefficients).contiguous())

    def negative_gradient(self, coefficients: Tensor | None = None, terms: Sequence[Term] | None = None) -> Tensor:
        """Minus the gradient of the potential at U, which is zero by default. Of the images, only `terms` count."""
        total = reduce(Tensor.add_, (term.negative_gradient(coefficients) for term in terms or self.likelihood.ordered))
        mean = self.prior.mean
        if coefficients is mean:
            return total
        if coefficients is None:
            return total.add_(self.prior.precision(cast(Tensor, mean)))
        return total.sub_(self.prior.precision(coefficients if mean is None else coefficients - mean))

    def solve(self, rhs: Tensor, tolerance: float | None = None, iterations: int | None = None) -> Tensor:
        """Q^-1 rhs. With `iterations`, it stops there without complaint."""
        return self._solve(rhs, None, tolerance, iterations)

    @torch.no_grad()
    def solve_roughly_(self, rhs: Tensor, negligible: float, iterations: int) -> Tensor:
        """Q^-1 rhs, up to a step that has a `negligible` share of the energy of a draw. It may overwrite `rhs`."""
        if isinstance(self.solver, DualSolver) or self.solver.exact:
            return self.solve(rhs, DRAW_TOLERANCE, iterations)
        return truncated_conjugate_gradients_(self.precision, rhs, self.solver, negligible * rhs.numel(), iterations)

    def mean(self, tolerance: float | None = None, iterations: int | None = None, step: Tensor | None = None) -> Tensor:
        """The posterior mean, as a Newton step from the prior's, of which `step` is a guess.

        Gradients are implicit: they cost one more solve.
        """
        start, likelihood = self.prior.mean, self.likelihood
        with torch.no_grad():
            if isinstance(self.solver, DualSolver):
                rhs, data = self.negative_gradient(start, likelihood.others), likelihood.coarse.residual(start)
            else:
                rhs, data = self.negative_gradient(start), None
            mean = self._solve(rhs, data, tolerance, iterations, step)
            mean = mean if start is None else mean.add_(start)
        if torch.is_grad_enabled() and (negative_gradient := self.negative_gradient(mean)).requires_grad:
            return _Implicit.apply(negative_gradient, mean, self)
        return mean

    def perturbation(self, generator: Generator, white: WhiteNoise = normal) -> Tensor:
        """A draw whose covariance is Q: each term adds its own noise."""
        from_images = self.likelihood.perturbation(generator, white)
        return from_images.add_(self.prior.perturbation(from_images, generator, white))

    @torch.no_grad()
    def deviation(self, generator: Generator, iterations: int | None = None) -> Tensor:
        """A draw from the posterior, less its mean."""
        return self.solve(self.perturbation(generator), DRAW_TOLERANCE, iterations)

    def rough_deviation(self, generator: Generator, iterations: int) -> Tensor:
        """It has the variance of `deviation`, to within about a tenth, but is not quite Gaussian."""
        negligible = ROUGH_DRAW_WITH_NODATA if self.likelihood.has_nodata else ROUGH_DRAW
        return self.solve_roughly_(self.perturbation(generator, signs), negligible, iterations)

    @torch.no_grad()
    def mean_without_holes(self) -> Tensor:
        """The mean if the stand-ins for nodata were data. It is quick, and near where conjugate gradients are slow."""
        whole = replace(self.likelihood, terms=tuple(term.whole() for term in self.likelihood.terms))
        return GaussianPosterior(whole, self.prior).mean(DRAW_TOLERANCE)

    @torch.no_grad()
    def _solve(
        self,
        rhs: Tensor,
        data: Tensor | None,
        tolerance: float | None,
        iterations: int | None,
        start: Tensor | None = None,
    ) -> Tensor:
        """`data` is the coarse image's residual, which only the dual solver takes apart from `rhs`."""
        tolerance = tolerance or TOLERANCE[self.likelihood.coarse.observation.image.dtype]
        solver, steps = self.solver, iterations or MAX_ITERATIONS
        if isinstance(solver, DualSolver):
            solution, converged = solver.solve(rhs, data, tolerance, steps)
        elif solver.exact:
            return solver(rhs)
        else:
            solution, converged = conjugate_gradients(self.precision, rhs, solver, tolerance, steps, start)
        if not converged and iterations is None:
            warn(
                f"conjugate gradients had not converged after {MAX_ITERATIONS} steps; "
                "a larger noise_variance makes the problem easier",
                ConvergenceWarning,
            )
        return solution


class _Implicit(torch.autograd.Function):
    """The mean, plus Q^-1 times a gradient that is known to be zero: no work forwards, and one solve backwards."""

    @staticmethod
    def forward(context: Any, negative_gradient: Tensor, mean: Tensor, posterior: GaussianPosterior) -> Tensor:
        context.posterior = posterior
        return mean

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with torch.autocast(gradient.device.type, enabled=False):
            dtype = context.posterior.likelihood.coarse.observation.image.dtype
            return context.posterior.solve(gradient.contiguous(), BACKWARD_TOLERANCE[dtype]), None, None
