"""One small positive definite matrix per pixel, stored as (size, size, height, width).

Each step works on whole images, which is several times quicker than `torch.linalg` on a batch of tiny matrices.
A triangle is packed by its diagonals, the main one first, as (size (size + 1) / 2, height, width).
"""

import math

import torch
from torch import Tensor

from .linalg import identity_like

FEW_PIXELS = 1024  # up to here, the fewest calls are the quickest


def apply(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each pixel's matrix times its vector."""
    if vectors[0].numel() <= FEW_PIXELS:
        return (matrices * vectors).sum(1)
    product = matrices[:, 0] * vectors[0]
    for column in range(1, len(vectors)):
        product.addcmul_(matrices[:, column], vectors[column])
    return product


def invert_(matrices: Tensor) -> Tensor:
    """The inverses L^-T L^-1, in place. Only lower triangles are read and written."""
    if matrices[0, 0].numel() <= FEW_PIXELS:
        root = torch.linalg.cholesky_ex(matrices.permute(2, 3, 0, 1)).L
        half = torch.linalg.solve_triangular(root, identity_like(matrices), upper=False)
        return matrices.copy_((half.mT @ half).permute(2, 3, 0, 1))
    rows = [row[: index + 1] for index, row in enumerate(cholesky_(matrices))]
    for index, row in enumerate(rows):  # L^-1, by forward substitution
        for done in range(index):
            row[:done].addcmul_(rows[done][:done], row[done])
            row[done].mul_(rows[done][done])
        row[:index].mul_(-row[index].reciprocal_())
    for index, row in enumerate(rows):
        row.mul_(row[index].clone())
        for later in rows[index + 1 :]:
            row.addcmul_(later[: index + 1], later[index])
    return matrices


def mirror_(matrices: Tensor) -> Tensor:
    """The symmetric matrices with these lower triangles, in place."""
    for index in range(len(matrices)):
        matrices[index, index + 1 :] = matrices[index + 1 :, index]
    return matrices


def cholesky_(matrices: Tensor) -> Tensor:
    """The lower triangular L with L L^T equal to each matrix, in place. Entries above the diagonal are left alone."""
    columns = [matrices[index:, index] for index in range(len(matrices))]
    for index, column in enumerate(columns):
        for done in range(index):
            below = columns[done][index - done :]
            column.addcmul_(below, below[0], value=-1)
        column.mul_(column[0].rsqrt().nan_to_num_(0, 0))
    return matrices


def pack(matrices: Tensor, out: Tensor | None = None) -> Tensor:
    """Their lower triangles."""
    size = len(matrices)
    packed = matrices.new_empty(size * (size + 1) // 2, *matrices.shape[2:]) if out is None else out
    for offset, diagonal in enumerate(diagonals(packed)):
        diagonal.copy_(matrices.diagonal(-offset).movedim(-1, 0))
    return packed


def packed_size(packed: Tensor) -> int:
    return math.isqrt(2 * len(packed))


def packed_indices(size: int, device: torch.device) -> Tensor:
    """(size, size): where each entry of a lower triangle is packed."""
    index = torch.arange(size, device=device)
    offset = (index[:, None] - index).abs()
    return offset * size - offset * (offset - 1) // 2 + index[:, None].minimum(index)


def diagonals(packed: Tensor) -> tuple[Tensor, ...]:
    return packed.split(list(range(packed_size(packed), 0, -1)))


def apply_lower(packed: Tensor, vectors: Tensor, transposed: bool = False, out: Tensor | None = None) -> Tensor:
    """Each pixel's lower triangular matrix, or its transpose, times its vector."""
    main, *others = diagonals(packed)
    product = main * vectors if out is None else torch.mul(main, vectors, out=out)
    for offset, diagonal in enumerate(others, 1):
        into, of = (slice(-offset), slice(offset, None)) if transposed else (slice(offset, None), slice(-offset))
        product[into].addcmul_(diagonal, vectors[of])
    return product
