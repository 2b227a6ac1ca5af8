"""The posterior covariance under the paper's prior, whose pixels are independent."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.likelihood import Likelihood
from ..model.linalg import diagonalise_together
from ..model.modes import CoarseModes
from ..operators.spectral import mix


class KroneckerSolver:
    """Applies the inverse of  A (x) I + B (x) D^T D.

    One change of basis makes A the identity and B diagonal. Each channel is then I + b D^T D, which Woodbury's
    identity inverts on the coarse grid. Any further blurred image enters A by its mean, and holes only roughly:
    then it is not `exact`, and serves as the preconditioner.
    """

    def __init__(self, likelihood: Likelihood, inverse_covariance: Tensor, modes: CoarseModes) -> None:
        self.exact = modes.exact and likelihood.two_grids
        self.anchor, self.modes = likelihood.anchor.observation, modes
        sharp = inverse_covariance
        for term in likelihood.others:
            spatial = term.observation.spatial
            sharp = sharp + term.gram * (
                1 if spatial is None else spatial.stencil.taps.square().sum() / spatial.ratio**2
            )
        weights, basis = diagonalise_together(sharp, likelihood.anchor.gram)
        dtype, weights = likelihood.anchor.target.dtype, weights[:, None, None]
        self.basis, self.gain = basis.to(dtype), (weights / (1 + weights * modes.eigenvalues)).to(dtype)

        # In a hole of the anchor the pixels are independent, and far less certain than the solve above makes them.
        self.gaps: list[tuple[Tensor, Tensor]] = []
        if (unseen := self.anchor.unseen) is not None:
            sharpest = likelihood.observations.others[0].unseen
            blind = unseen & (False if sharpest is None else sharpest)
            for pixels, precision in ((unseen & ~blind, sharp), (blind, inverse_covariance)):
                self.gaps.append((pixels, torch.linalg.inv(precision)))

    def __call__(self, rhs: Tensor) -> Tensor:
        mixed = mix(self.basis.T, rhs)
        coarse = self.modes.synthesise(self.gain * self.modes.analyse(self.anchor.degrade(mixed)))
        solution = mix(self.basis, mixed.sub_(self.anchor.spread(coarse)))
        for pixels, covariance in self.gaps:
            solution.addcmul_(mix(covariance, rhs), pixels)
        return solution
