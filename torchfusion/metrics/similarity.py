"""The structural similarity of Wang, Bovik, Sheikh and Simoncelli (2004), with its published constants."""

import torch
from torch import Tensor

WINDOW, WINDOW_SIGMA = 11, 1.5  # pixels
LUMINANCE_FLOOR, CONTRAST_FLOOR = 0.01**2, 0.03**2  # for a data range of 1


def band_similarity(x: Tensor, y: Tensor) -> Tensor:
    """Mean SSIM of two (height, width) bands with a range of 1 and NaN in the same places; NaN if no window is left."""
    valid = (~x.isnan()).to(x.dtype)
    x, y = x.nan_to_num(), y.nan_to_num()
    sums = _window_sums(_window_sums(torch.stack([valid, x, y, x * x + y * y, x * y]), 1), 2)
    top, left = (x.shape[0] - sums.shape[1]) // 2, (x.shape[1] - sums.shape[2]) // 2
    centres = valid[top : top + sums.shape[1], left : left + sums.shape[2]]
    mean_x, mean_y, squares, product = sums[1:] / sums[0].masked_fill(centres == 0, 1)
    power = mean_x.square() + mean_y.square()
    luminance = (2 * mean_x * mean_y + LUMINANCE_FLOOR) / (power + LUMINANCE_FLOOR)
    structure = (2 * (product - mean_x * mean_y) + CONTRAST_FLOOR) / (squares - power + CONTRAST_FLOOR)
    return (luminance * structure * centres).sum() / centres.sum()


def _window_sums(maps: Tensor, axis: int) -> Tensor:
    """Gaussian-weighted sums over the windows that fit along one axis. A short axis gets a shorter window."""
    reach = (min(WINDOW, maps.shape[axis]) - 1) // 2
    length = maps.shape[axis] - 2 * reach
    weights = torch.arange(-reach, reach + 1, dtype=maps.dtype).div(WINDOW_SIGMA).square().div(-2).exp()
    total = torch.zeros_like(maps.narrow(axis, 0, length))
    for start, weight in enumerate(weights.tolist()):
        total.add_(maps.narrow(axis, start, length), alpha=weight)
    return total
