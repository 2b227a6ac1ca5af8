"""Small symmetric matrices, inner products, and division that is safe at zero."""

from itertools import pairwise

import torch
from torch import Tensor

EQUAL = 1e-12  # of the largest eigenvalue: two that are nearer count as equal
DOT_RUN = 2**20  # products that are summed in the tensors' own dtype


def identity_like(tensor: Tensor, size: int | None = None) -> Tensor:
    """The identity with `tensor`'s dtype and device and, by default, as many rows."""
    return torch.eye(len(tensor) if size is None else size, dtype=tensor.dtype, device=tensor.device)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues from the largest down, and their vectors."""
    values, vectors = ascending_eigh(matrix)
    return values.flip(-1), vectors.flip(-1)


def ascending_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, with a gradient that is finite even where two eigenvalues are equal."""
    values, vectors = torch.linalg.eigh(matrix)
    if not matrix.requires_grad:
        return values, vectors
    listed = values.tolist()
    least_gap = EQUAL * max(map(abs, listed), default=0)
    if all(second - first > least_gap for first, second in pairwise(listed)):
        return values, vectors
    values, vectors = values.detach(), vectors.detach()
    # First-order perturbation theory, on a change that is zero but carries the gradient.
    change = vectors.T @ (matrix - matrix.detach()) @ vectors
    gaps = values - values[:, None]
    inverse_gaps = torch.where(gaps.abs() > least_gap, 1 / gaps, 0)
    return values + change.diagonal(), vectors + vectors @ (change * inverse_gaps)


def diagonalise_together(positive: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    """`values` and W, with W^T positive W = I and W^T other W = diag(values). `other` is positive semi-definite."""
    identity = identity_like(positive)
    whitener = torch.linalg.solve_triangular(torch.linalg.cholesky(positive), identity, upper=False)
    values, vectors = torch.linalg.eigh(whitener @ other @ whitener.T)
    return values.clamp(min=0), whitener.T @ vectors


def inner(first: Tensor, second: Tensor) -> Tensor:
    """The inner product in float64: a float32 sum near 1e7 has a spacing of 1, which would ruin an accept step."""
    return (first * second).sum(-1).sum(dtype=torch.float64)


def dot(first: Tensor, second: Tensor) -> Tensor:
    """`inner` to about five digits in float32, which does for a step length, and with no temporary image."""
    if first.numel() <= DOT_RUN:
        return torch.dot(first.flatten(), second.flatten()).double()
    runs = zip(first.flatten().split(DOT_RUN), second.flatten().split(DOT_RUN), strict=True)
    return torch.stack([torch.dot(*run) for run in runs]).sum(dtype=torch.float64)


def running_sum(values: Tensor, axis: int) -> Tensor:
    """`cumsum`, which CUDA refuses for floats once deterministic algorithms are asked for."""
    if torch.are_deterministic_algorithms_enabled():
        return values.cpu().cumsum(axis).to(values.device)
    return values.cumsum(axis)


def quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    """It is 0 where the denominator is not positive, as for the variance of a flat image."""
    positive = denominator > 0
    return torch.where(positive, numerator / denominator.where(positive, 1), 0)  # twice, for a finite gradient
