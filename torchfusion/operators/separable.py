"""Operators that act on rows and columns apart, applied as two matrix products."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.context import cached_property, in_any_mode

# Matrices are cut into blocks that span about this many fine pixels, each with its zero columns dropped. The cost
# then grows with the pixels and not faster.
BLOCK_SPAN = 64
WHOLE_SPAN = 128  # up to here, one product is quicker than several


class BandedMatrix:
    """A matrix whose rows each touch few columns."""

    def __init__(self, dense: Tensor) -> None:
        self.width = dense.shape[1]
        self.blocks: list[tuple[Tensor | slice, Tensor]] = []
        for block in dense.chunk(-(-max(dense.shape) // _span(dense))):
            used: Tensor | slice = slice(None)
            if len(block) < len(dense) and len(columns := block.ne(0).any(0).nonzero()[:, 0]):
                first, last = int(columns[0]), int(columns[-1])
                used = slice(first, last + 1) if last - first < 2 * len(columns) else columns
            self.blocks.append((used, block[:, used].contiguous()))

    def down_rows(self, image: Tensor) -> Tensor:
        """matrix @ image"""
        if self._tracks(image):
            return _Product.apply(image, self, BandedMatrix.down_rows)
        strips = [block.expand(len(image), -1, -1).bmm(image[:, used]) for used, block in self.blocks]
        return strips[0] if len(strips) == 1 else torch.cat(strips, -2)

    def along_columns(self, image: Tensor) -> Tensor:
        """image @ matrix^T"""
        if self._tracks(image):
            return _Product.apply(image, self, BandedMatrix.along_columns)
        strips = [image[..., used] @ block.T for used, block in self.blocks]
        return strips[0] if len(strips) == 1 else torch.cat(strips, -1)

    @cached_property
    @in_any_mode
    def transposed(self) -> BandedMatrix:
        parts = [block.new_zeros(len(block), self.width) for _, block in self.blocks]
        for part, (used, block) in zip(parts, self.blocks, strict=True):
            part[:, used] = block
        return BandedMatrix(torch.cat(parts).T)

    def _tracks(self, image: Tensor) -> bool:
        """Whether there are several blocks, and a gradient is wanted for the image alone."""
        wanted = image.requires_grad and torch.is_grad_enabled()
        return wanted and len(self.blocks) > 1 and not self.blocks[0][1].requires_grad


class _Product(torch.autograd.Function):
    """Left to itself, autograd would fill and add a whole image for the gradient of each block."""

    generate_vmap_rule = True

    @staticmethod
    def forward(image: Tensor, matrix: BandedMatrix, product: Callable[[BandedMatrix, Tensor], Tensor]) -> Tensor:
        return product(matrix, image)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, context.matrix, context.product = inputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return context.product(context.matrix.transposed, gradient), None, None

    @staticmethod
    def jvp(context: Any, tangent: Tensor, *_: None) -> Tensor:
        return context.product(context.matrix, tangent)


class Separable:
    """image -> rows @ image @ columns^T, on (channels, height, width) images of any floating dtype."""

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        self.rows, self.columns = rows, columns
        self._banded: dict[torch.dtype, tuple[BandedMatrix, BandedMatrix]] = {}

    def __call__(self, image: Tensor) -> Tensor:
        return self._product(image, *self._matrices(image), shrinks=self.rows.shape[0] < self.rows.shape[1])

    def adjoint(self, image: Tensor) -> Tensor:
        rows, columns = self._matrices(image)
        return self._product(image, rows.transposed, columns.transposed, self.rows.shape[0] > self.rows.shape[1])

    def _product(self, image: Tensor, rows: BandedMatrix, columns: BandedMatrix, shrinks: bool) -> Tensor:
        """The cheaper of the two matrices gets the larger of the two images."""
        if shrinks == (_span(self.rows) <= _span(self.columns)):
            return columns.along_columns(rows.down_rows(image))
        return rows.down_rows(columns.along_columns(image))

    def _matrices(self, image: Tensor) -> tuple[BandedMatrix, BandedMatrix]:
        if image.dtype not in self._banded:
            self._banded[image.dtype] = _banded(self.rows, image), _banded(self.columns, image)
        return self._banded[image.dtype]


@in_any_mode
def _banded(matrix: Tensor, like: Tensor) -> BandedMatrix:
    """Entries that would be subnormal go, since products with those are many times slower."""
    return BandedMatrix(matrix.masked_fill(matrix.abs() < torch.finfo(like.dtype).tiny ** 0.5, 0).to(like))


def _span(matrix: Tensor) -> int:
    return max(matrix.shape) if max(matrix.shape) <= WHOLE_SPAN else BLOCK_SPAN


def tap_matrix(indices: Tensor, weights: Tensor, length: int) -> Tensor:
    """The matrix whose row i adds up `weights[i]` times the entries `indices[i]` of a vector of `length`."""
    return weights.new_zeros(len(indices), length).scatter_add(1, indices, weights.expand(indices.shape))
