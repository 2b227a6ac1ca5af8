"""Small fixed filters that fits, priors and error bars share: local means, and what they leave."""

from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from .blur import fold_indices
from .separable import BandedMatrix, tap_matrix

NEIGHBOUR_WEIGHT = 0.21  # a Gaussian window of 0.7 pixels, chosen with the edge prior's constants
FINEST = 0.8  # pixels: no coarse image confirms what a Gaussian this narrow takes out of a scene


def smooth(image: Tensor) -> Tensor:
    """Each pixel averaged with its eight neighbours."""
    return smooth_(image.clone())


def smooth_(image: Tensor) -> Tensor:
    for axis in (-2, -1):
        flow, edges = image.diff(dim=axis), image.shape[axis] - 1
        image.narrow(axis, 0, edges).add_(flow, alpha=NEIGHBOUR_WEIGHT)
        image.narrow(axis, 1, edges).sub_(flow, alpha=NEIGHBOUR_WEIGHT)
    return image


def blur(image: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur, along one axis and then the other."""
    rows, columns = (_blur_matrix(length, sigma, image.dtype, image.device) for length in image.shape[1:])
    return columns.along_columns(rows.down_rows(image))


@lru_cache(maxsize=8)
def _blur_matrix(length: int, sigma: float, dtype: torch.dtype, device: torch.device) -> BandedMatrix:
    reach = int(3 * sigma) + 1
    offsets = torch.arange(-reach, reach + 1, dtype=dtype, device=device)
    indices = torch.arange(length, device=device)[:, None] + offsets.long()
    taps = torch.softmax(-0.5 * (offsets / sigma).square(), 0)
    return BandedMatrix(tap_matrix(fold_indices(indices, length, "reflect"), taps, length))


def finest_detail(image: Tensor) -> Tensor:
    return image - blur(image, FINEST)


def detail(image: Tensor, valid: Tensor, share: float) -> Tensor:
    """Each pixel minus `share` of the mean of its four neighbours, of those that are `valid`."""
    mask = valid.to(image.dtype)
    mean = image.flatten(-2) @ mask.flatten() / mask.sum().clamp(min=1)
    centred = (image - mean[..., None, None]).mul_(mask)
    return centred.addcmul(sum_of_neighbours(centred), mask / sum_of_neighbours(mask).clamp(min=1), value=-share)


def gradients(image: Tensor) -> Tensor:
    """Central differences of all the bands down the columns, and then of all along the rows."""
    padded = F.pad(image, (1, 1, 1, 1), mode="replicate")
    down, across = padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1], padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]
    return torch.cat([down, across], -3)


def sum_of_neighbours(image: Tensor) -> Tensor:
    padded = F.pad(image, (1, 1, 1, 1))
    return (padded[..., 2:, 1:-1] + padded[..., :-2, 1:-1]).add_(padded[..., 1:-1, 2:]).add_(padded[..., 1:-1, :-2])
