"""The change of basis U = W V that the Gaussian solves share, after which only the coarse image couples channels."""

import torch
from torch import Tensor

from ..core.blocks import row_strips
from ..core.linalg import diagonalise_together
from ..core.pixel_matrices import invert_, mirror_
from ..model.likelihood import Likelihood, Term
from ..operators.spectral import mix, mix_stack
from ..priors.stationary import Matern

NULL_WEIGHT = 1e-13  # of the strongest channel's weight in the sharp images: any less is rounding error
MATRIX_PIXELS = 2**12  # in a strip that has a whole matrix for each


class ChannelBasis:
    """W makes the prior's covariance the identity, and the precision A that the sharp images give diagonal.

    Among the channels that those images cannot see, it makes the coarse image's precision B diagonal too.
    """

    def __init__(self, likelihood: Likelihood, matern: Matern) -> None:
        sharp = torch.stack([term.gram for term in likelihood.others]).sum(0)
        weights, self.basis = diagonalise_together(matern.inverse_covariance, sharp)  # W is (K, K), in float64
        self.nullity = int((weights <= NULL_WEIGHT * weights[-1]).sum())  # the first channels: the null space of A
        null = self.basis[:, : self.nullity]
        null.copy_(null @ torch.linalg.eigh(null.T @ likelihood.coarse.gram @ null).eigenvectors)

    def weights(self, term: Term) -> Tensor:
        """(K, 1, 1), float64: the precision that one pixel of an image gives each channel."""
        return (term.whitened_mixing @ self.basis).square().sum(0)[:, None, None]

    def split(self, rhs: Tensor) -> Tensor:
        """W^T rhs"""
        return mix_stack(self.basis.T, rhs)

    def join_(self, solution: Tensor) -> Tensor:
        """W solution, in place."""
        for rows in row_strips(solution):
            solution[:, rows] = mix(self.basis, solution[:, rows])
        return solution


def inverse_capacitance(root: Tensor, power: Tensor) -> Tensor:
    """(I + root diag(power) root^T)^-1, the inner matrix of Woodbury's identity, at each of the coarse image's modes.

    `power` is (K, rows, columns) for a strip of them, and the result (len(root), len(root), rows, columns), in float64.
    """
    capacitance = mix((root[:, None] * root).flatten(0, 1), power.double()).unflatten(0, (len(root), len(root)))
    capacitance.diagonal().add_(1)
    return mirror_(invert_(capacitance))
