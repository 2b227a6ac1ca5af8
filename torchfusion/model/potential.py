"""The paper's potential energy U: minus the log density of the coefficients, given everything else.

U(u) = 1/2 sum_p |z_p - F_p u|^2 in the metric Lambda_p^-1  +  1/2 u^T P u, with u measured from the prior mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.linalg import inner
from ..operators.degradation import Degradation, Identity
from .likelihood import Likelihood, Term

Energy = Callable[[Tensor], Tensor]


def gradient(energy: Energy, position: Tensor) -> tuple[Tensor, Tensor]:
    """An energy and its gradient, by autograd. No graph outlives the call."""
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        value = energy(position)
        return value.detach(), torch.autograd.grad(value, position)[0]


def force(energy: Energy, position: Tensor) -> Tensor:
    """The `gradient` alone. That of |r|^2 / 2 is r, so for a sum of squares the backward pass starts there."""
    if not isinstance(energy, ReducedPotential):
        return gradient(energy, position)[1]
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        residuals = [term.residual(position) for term in energy.terms]
        return torch.autograd.grad(residuals, position, residuals)[0]


@dataclass(frozen=True)
class Potential:
    """U, summed in float64. `precision` applies P, which is Sigma^-1 at each pixel under the paper's prior."""

    likelihood: Likelihood
    precision: Callable[[Tensor], Tensor]

    def __call__(self, position: Tensor) -> Tensor:
        of_images = sum(_quadratic(term.residual(position)) for term in self.likelihood.terms)
        return of_images + _quadratic(position, self.precision)


def _quadratic(values: Tensor, precision: Callable[[Tensor], Tensor] = lambda values: values) -> Tensor:
    """x^T P x / 2 for a symmetric P. Its gradient is P x, so autograd need not follow P, which may work in place."""
    twice = inner(values, precision(values.detach()))
    return twice - twice.detach() / 2


class ReducedPotential:
    """U under the paper's prior, for a move of many leaps, in a basis in which the `sharp_precision` is diagonal.

    All terms on one grid are reduced, once, to a single K x K least-squares term, so that no leap touches the bands.
    """

    def __init__(self, likelihood: Likelihood, inverse_covariance: Tensor) -> None:
        prior_root = torch.linalg.cholesky(inverse_covariance).T
        identity = Identity(likelihood.observations.size, prior_root.device)
        reduced = [_Reduced(_sharp_terms(likelihood), prior_root, identity, likelihood)]
        for term in likelihood.terms:
            if term.uniform and not term.observation.spatial.identity:
                reduced.append(_Reduced([term], prior_root[:0], term.observation.spatial, likelihood))
        self.terms: list[_Reduced | Term] = [*reduced, *(term for term in likelihood.terms if not term.uniform)]
        self.constant = torch.stack([term.constant for term in reduced]).sum() / 2

    def __call__(self, position: Tensor) -> Tensor:
        return sum((_quadratic(term.residual(position)) for term in self.terms), self.constant)


def sharp_precision(likelihood: Likelihood, inverse_covariance: Tensor) -> Tensor:
    """(K, K): what the prior and the whole, full-resolution images say of each pixel."""
    return inverse_covariance + sum(term.gram for term in _sharp_terms(likelihood))


def _sharp_terms(likelihood: Likelihood) -> list[Term]:
    return [term for term in likelihood.terms if term.uniform and term.observation.spatial.identity]


class _Reduced:
    """Terms that share D, with `extra` rows whose target is zero, as |root D u - target|^2 + constant."""

    def __init__(self, terms: Sequence[Term], extra: Tensor, spatial: Degradation, likelihood: Likelihood) -> None:
        orthogonal, root = torch.linalg.qr(torch.cat([*(term.whitened_mixing for term in terms), extra]))
        height, width = spatial.out_size
        self.target, self.constant = likelihood.coarse.target.new_zeros(len(root), height * width), root.new_zeros(())
        self.root = (root.diagonal()[:, None] if spatial.identity else root).to(self.target).contiguous()
        self.spatial = spatial
        for term, rows in zip(terms, orthogonal.split([*(len(t.mixing) for t in terms), len(extra)]), strict=False):
            whitened = term.residual().flatten(1)
            self.target.addmm_(rows.T.to(self.target), whitened)
            self.constant += inner(whitened, whitened)
        self.constant -= inner(self.target, self.target)

    def residual(self, position: Tensor) -> Tensor:
        degraded = self.spatial(position).flatten(1)
        return (self.root * degraded if self.spatial.identity else self.root @ degraded).sub_(self.target)
