"""Estimates from a batch of (scenes, bands, amplitudes), by products and small inverses alone."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import identity_like
from ..core.transforms import cosine_rows

SUBSPACE_ROUNDS, SHIFT = 4, 0.1  # the shift, in units of the noise, keeps the axes of a flat image apart
JITTER = 100  # times the dtype's resolution, on a matrix's diagonal


def leading_axes(covariance: Tensor, count: int) -> Tensor:
    """(scenes, bands, count): near the leading eigenvectors of a covariance whose unit is the noise.

    It is subspace iteration with Cholesky QR, since `eigh` makes a GPU wait and has no gradient at equal eigenvalues.
    """
    axes, identity = cosine_rows(count, covariance.shape[1], covariance).T, identity_like(covariance, count)
    covariance = covariance + SHIFT * identity_like(covariance, covariance.shape[1])
    for _ in range(SUBSPACE_ROUNDS):
        axes = F.normalize(covariance @ axes, dim=1)
        root = torch.linalg.cholesky_ex(axes.mT @ axes + _jitter(axes) * identity).L
        axes = torch.linalg.solve_triangular(root.mT, axes, upper=True, left=False)
    return axes


def regression(targets: Tensor, regressors: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """(scenes, targets, regressors). The `weights` are for all targets or for each."""
    gram = (weights[:, :, None] * regressors[:, None]).flatten(1, 2) @ regressors.mT
    inverse = ridged_inverse(gram.unflatten(1, (weights.shape[1], -1)), ridge)
    return (inverse * ((weights * targets) @ regressors.mT)[:, :, None]).sum(3)


def field_variance(amplitudes: Tensor, power: Tensor, least: float) -> Tensor:
    """(scenes, bands, 1): s, where each amplitude has the variance s power + 1. One step of Fisher scoring."""
    excess = amplitudes.square() - 1
    weights = power / (excess.mean(2, keepdim=True).clamp(min=least) * power + 1).square()
    return ((weights * excess).sum(2, keepdim=True) / (weights * power).sum(2, keepdim=True)).clamp(min=least)


def ridged_inverse(matrix: Tensor, diagonal: Tensor) -> Tensor:
    diagonal = diagonal + _jitter(matrix) * matrix.diagonal(0, -2, -1)
    return torch.linalg.inv_ex(matrix + diagonal.diag_embed()).inverse


def _jitter(like: Tensor) -> float:
    return JITTER * torch.finfo(like.dtype).eps
