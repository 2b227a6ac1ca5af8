"""Whole-pixel shifts between two images on one grid, by cross-correlation of their detail, cell by cell.

A shift's score is the sum of the squared correlations between the two images' whitened components, so that it does
not matter how their bands relate. Each cell listens to its neighbours and to the whole, and so a calm one follows them.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..estimation.regression import JITTER, with_jitter
from ..operators.filters import detail, local_mean
from ..operators.warp import lattice

REACH = 9  # pixels either way
CELL = 16
RELUCTANCE = 0.02  # of a shift's score, per pixel: in a pattern that repeats, the nearest match wins


def texture(image: Tensor, seen: Tensor) -> Tensor:
    """The detail in uncorrelated components, with its contrast evened out so that no cloud or glint leads."""
    parts = detail(local_mean(image), seen, 1.0).flatten(1).double()
    covariance = with_jitter(parts @ parts.T / seen.sum().clamp(min=1))
    parts = torch.linalg.solve_triangular(torch.linalg.cholesky(covariance), parts, upper=False)
    energy = local_mean(local_mean(parts.square().mean(0).view_as(seen)))
    return (parts.view_as(image) / (energy + energy[seen].median().nan_to_num() + JITTER).sqrt()).float()


def shift_scores(first: Tensor, first_seen: Tensor, second: Tensor, second_seen: Tensor) -> Tensor:
    """(2 REACH + 1, 2 REACH + 1, rows, columns) for each cell of `first`. `second` is wider by REACH on every side."""
    padding, side = (0, -first.shape[2] % CELL, 0, -first.shape[1] % CELL), CELL + 2 * REACH + 2

    def spectra(image: Tensor, seen: Tensor, window: int) -> Tensor:
        layers = F.pad(torch.cat([texture(image, seen), seen[None]]), padding)
        return torch.fft.rfft2(layers.unfold(1, window, CELL).unfold(2, window, CELL), s=(side, side))

    def correlation(product: Tensor) -> Tensor:
        return torch.fft.irfft2(product, s=(side, side))[..., : 2 * REACH + 1, : 2 * REACH + 1]

    cells, surroundings = spectra(first, first_seen, CELL).conj(), spectra(second, second_seen, CELL + 2 * REACH)
    squares = correlation(cells[:-1, None] * surroundings[:-1]).square().sum((0, 1))
    return (squares / correlation(cells[-1] * surroundings[-1]).clamp(min=CELL**2 / 4)).permute(2, 3, 0, 1)


def best_shifts(first: Tensor, first_seen: Tensor, second: Tensor, second_seen: Tensor) -> Tensor:
    """(2, height, width): a smooth field s with first(i) ~ second(i + s(i)). The arguments are `shift_scores`'."""
    scores = shift_scores(first, first_seen, second, second_seen)
    shifts, whole = lattice(scores.shape[:2], scores.device) - REACH, scores.mean((2, 3))
    pooled = local_mean(scores) + (whole + F.max_pool2d(whole[None], 3, 1, 1)[0])[..., None, None] / 2
    best = (pooled * (1 - RELUCTANCE * shifts.norm(dim=0))[..., None, None]).flatten(0, 1).argmax(0)
    field = F.pad(shifts.flatten(1)[:, best], (1, 1, 1, 1), mode="replicate")
    field = field.unfold(1, 3, 1).unfold(2, 3, 1).flatten(3).median(3).values
    return F.interpolate(field[None], scale_factor=CELL, mode="bilinear")[0, :, : first.shape[1], : first.shape[2]]
