"""The posterior covariance under the paper's prior, whose pixels are independent: a Sylvester equation.

See Wei, Dobigeon and Tourneret (2015), "Fast fusion of multi-band images based on solving a Sylvester equation".
"""

import torch
from torch import Tensor

from ..core.linalg import diagonalise_together
from ..model.likelihood import Likelihood
from ..operators.spectral import mix
from .modes import CoarseModes


class KroneckerSolver:
    """Applies the inverse of  A (x) I + B (x) D^T D.

    One change of basis makes A the identity and B diagonal. Each channel is then I + b D^T D, which Woodbury's
    identity inverts on the coarse grid. Any further blurred image enters A by its mean, and nodata only roughly:
    then it is not `exact`, and serves as the preconditioner.
    """

    def __init__(self, likelihood: Likelihood, inverse_covariance: Tensor, modes: CoarseModes) -> None:
        self.exact = modes.exact and likelihood.two_grids
        self.coarse, self.modes = likelihood.coarse.observation, modes
        sharp = inverse_covariance
        for term in likelihood.others:
            sharp = sharp + term.gram * (term.observation.spatial.psf.noise_gain / term.observation.ratio**2)
        weights, basis = diagonalise_together(sharp, likelihood.coarse.gram)
        dtype, weights = likelihood.coarse.target.dtype, weights[:, None, None]
        self.basis, self.gain = basis.to(dtype), (weights / (1 + weights * modes.eigenvalues)).to(dtype)

        # Under coarse nodata the pixels are independent, and far less certain than the solve above makes them.
        self.gaps: list[tuple[Tensor, Tensor]] = []
        if (unobserved := self.coarse.unobserved) is not None:
            sharpest = likelihood.observations.others[0].unobserved
            blind = unobserved & (False if sharpest is None else sharpest)
            for pixels, precision in ((unobserved & ~blind, sharp), (blind, inverse_covariance)):
                self.gaps.append((pixels, torch.linalg.inv(precision)))

    def __call__(self, rhs: Tensor) -> Tensor:
        mixed = mix(self.basis.T, rhs)
        coarse = self.modes.synthesise(self.gain * self.modes.analyse(self.coarse.spatial(mixed)))
        solution = mix(self.basis, mixed.sub_(self.coarse.spatial.adjoint(coarse)))
        for pixels, covariance in self.gaps:
            solution.addcmul_(mix(covariance, rhs), pixels)
        return solution
