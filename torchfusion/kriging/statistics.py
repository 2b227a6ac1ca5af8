"""Estimates from a batch of (scenes, bands, amplitudes), by products and small factorisations alone."""

from functools import reduce

import torch
from torch import Tensor

from ..core.transforms import cosine_rows

SUBSPACE_ROUNDS, SHIFT = 4, 0.1  # the shift, in units of the noise, keeps the axes of a flat image apart
RUN = 2**12  # amplitudes, whose products then stay in the cache
JITTER = 100  # times the dtype's resolution, on a matrix's diagonal


def leading_axes(covariance: Tensor, count: int) -> Tensor:
    """(scenes, bands, count): near the leading eigenvectors of a covariance whose unit is the noise.

    It is subspace iteration, since `eigh` makes a GPU wait and has no gradient at equal eigenvalues.
    """
    axes, covariance = cosine_rows(count, covariance.shape[1], covariance).T, _ridged(covariance, SHIFT)
    for _ in range(SUBSPACE_ROUNDS):
        axes = torch.linalg.qr(covariance @ axes).Q
    return axes


def regression(targets: Tensor, regressors: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """(scenes, targets, regressors). The `weights` are for all targets or for each."""
    runs = zip(weights.split(RUN, 2), regressors.split(RUN, 2), strict=True)
    gram = reduce(torch.add, ((weight[:, :, None] * run[:, None]).flatten(1, 2) @ run.mT for weight, run in runs))
    inverse = ridged_inverse(gram.unflatten(1, (weights.shape[1], -1)), ridge)
    return (inverse * ((weights * targets) @ regressors.mT)[:, :, None]).sum(3)


def field_variance(amplitudes: Tensor, power: Tensor, least: float) -> Tensor:
    """(scenes, bands, 1): s, where each amplitude has the variance s power + 1. One step of Fisher scoring."""
    excess = amplitudes.square() - 1
    weights = power / (excess.mean(2, keepdim=True).clamp(min=least) * power + 1).square()
    return ((weights * excess).sum(2, keepdim=True) / (weights * power).sum(2, keepdim=True)).clamp(min=least)


def ridged_inverse(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    return torch.linalg.inv_ex(_ridged(matrix, diagonal)).inverse


def _ridged(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    return matrix + (diagonal + JITTER * torch.finfo(matrix.dtype).eps * matrix.diagonal(0, -2, -1)).diag_embed()
