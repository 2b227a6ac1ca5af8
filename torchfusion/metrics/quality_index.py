"""The quality index Q, in windows or in blocks, for real and for hypercomplex pixels; and SSIM, which is Q with floors.

Wang and Bovik (2002), "A universal image quality index"; Wang, Bovik, Sheikh and Simoncelli (2004) for SSIM; Garzelli
and Nencini (2009), "Hypercomplex quality assessment of multi/hyper-spectral images".
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.linalg import running_sum
from ..core.tensors import whole_number
from ..operators.resampling import mirrored

# A deviation below this share of the mean is float32 rounding (eight steps of it), not contrast.
FLAT = 1e-6
WINDOW, WINDOW_SIGMA = 11, 1.5  # pixels: SSIM's, as published
LUMINANCE_FLOOR, CONTRAST_FLOOR = 0.01**2, 0.03**2  # for a data range of 1


def quality(covariance: Tensor, variance_sum: Tensor, first_mean: Tensor, second_mean: Tensor) -> Tensor:
    """Q = 2 cov / (var_1 + var_2) * 2 mean_1 mean_2 / (mean_1^2 + mean_2^2). A factor that is 0 / 0 counts as 1."""
    power = first_mean.square() + second_mean.square()
    flat, centred = variance_sum <= FLAT**2 * power, power <= FLAT**2 * variance_sum
    structure = (2 * covariance / variance_sum.masked_fill(flat, 1)).masked_fill(flat, 1)
    luminance = (2 * first_mean * second_mean / power.masked_fill(centred, 1)).masked_fill(centred, 1)
    return structure * luminance


def centre(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over the last axis and the deviations from it, which are 0 at nodata."""
    mean = values.nanmean(-1)
    return mean, (values - mean[..., None]).nan_to_num()


def sliding_quality(first: Tensor, second: Tensor, window: int) -> Tensor:
    """Q of two (height, width) bands, averaged over every window inside them, each by its number of valid pixels."""

    def box_sums(maps: Tensor, axis: int) -> Tensor:
        running, side = F.pad(running_sum(maps.movedim(axis, -1), -1), (1, 0)), min(window, maps.shape[axis])
        return (running[..., side:] - running[..., :-side]).movedim(-1, axis)

    pixels, *moments = _window_moments(first, second, box_sums)
    return (quality(*moments) * pixels).sum() / pixels.sum()


def band_similarity(x: Tensor, y: Tensor) -> Tensor:
    """Mean SSIM of two (height, width) bands with a range of 1 and NaN in the same places; NaN if no window is left."""
    _, covariance, variance_sum, mean_x, mean_y = _window_moments(x, y, _gaussian_sums)
    top, left = ((whole - inside) // 2 for whole, inside in zip(x.shape, covariance.shape, strict=True))
    centres = ~x[top : top + covariance.shape[0], left : left + covariance.shape[1]].isnan()
    luminance = (2 * mean_x * mean_y + LUMINANCE_FLOOR) / (mean_x.square() + mean_y.square() + LUMINANCE_FLOOR)
    structure = (2 * covariance + CONTRAST_FLOOR) / (variance_sum + CONTRAST_FLOOR)
    return (luminance * structure * centres).sum() / centres.sum()


def _window_moments(x: Tensor, y: Tensor, sums_along: Callable[[Tensor, int], Tensor]) -> tuple[Tensor, ...]:
    """Of each window: the weight of its valid pixels, and then the arguments of `quality`."""
    valid, x, y = (~x.isnan()).to(x.dtype), x.nan_to_num(), y.nan_to_num()
    sums = sums_along(sums_along(torch.stack([valid, x, y, x * x + y * y, x * y]), 2), 1)
    mean_x, mean_y, squares, product = sums[1:] / sums[0].masked_fill(sums[0] == 0, 1)
    return sums[0], product - mean_x * mean_y, squares - mean_x.square() - mean_y.square(), mean_x, mean_y


def _gaussian_sums(maps: Tensor, axis: int) -> Tensor:
    """Over SSIM's windows that fit along one axis. A short axis gets a shorter window."""
    reach = (min(WINDOW, maps.shape[axis]) - 1) // 2
    length = maps.shape[axis] - 2 * reach
    total = torch.zeros_like(maps.narrow(axis, 0, length))
    for start in range(2 * reach + 1):
        total.add_(maps.narrow(axis, start, length), alpha=math.exp(-(((start - reach) / WINDOW_SIGMA) ** 2) / 2))
    return total


def fill_blocks(image: Tensor, block: int) -> Tensor:
    """`image`, mirrored past its bottom and right to a whole number of blocks."""
    block = whole_number(block, "block", least=2)
    for axis, length in enumerate(image.shape[1:], 1):
        image = mirrored(image, axis, 0, length + -length % block)
    return image


def band_pair_quality(image: Tensor, block: int) -> Tensor:
    """Q between every two bands of one image, averaged over blocks: (bands, bands)."""

    def measure(blocks: Tensor, pixels: Tensor) -> Tensor:
        mean, deviations = centre(blocks)
        covariance = deviations @ deviations.mT / pixels[:, None, None]
        variance = covariance.diagonal(dim1=1, dim2=2)
        return quality(covariance, variance[:, :, None] + variance[:, None], mean[:, :, None], mean[:, None])

    return _mean_over_blocks(measure, image, block)


def hypercomplex_quality(estimate: Tensor, reference: Tensor, block: int) -> Tensor:
    """Q2n of Garzelli and Nencini: Q with each spectrum read as one number of a Cayley-Dickson algebra."""
    bands = len(reference)
    dimension = 1 << (bands - 1).bit_length()
    signs = _conjugate_product_signs(dimension, reference)[:bands, :bands]
    index = torch.arange(bands, device=reference.device)
    component = (index[:, None] ^ index).flatten()

    def measure(blocks: Tensor, pixels: Tensor) -> Tensor:
        (mean, deviations), (true_mean, true_deviations) = centre(blocks[:, :bands]), centre(blocks[:, bands:])
        scale = _band_scale(true_mean, true_deviations, pixels)
        deviations, true_deviations = deviations / scale[..., None], true_deviations / scale[..., None]
        # The product is bilinear, so its mean is a signed sum of the bands' cross-covariances.
        terms = (true_deviations @ deviations.mT * signs).flatten(1)
        covariance = terms.new_zeros(len(terms), dimension).index_add(1, component, terms).norm(dim=1)
        variance_sum = (deviations.square() + true_deviations.square()).sum((1, 2))
        # Standardising puts the mean of each reference band at 1, and that of the bands that fill the algebra too.
        modulus = F.pad((mean - true_mean) / scale + 1, (0, dimension - bands), value=1).norm(dim=1)
        return quality(covariance / pixels, variance_sum / pixels, modulus, torch.full_like(modulus, dimension**0.5))

    return _mean_over_blocks(measure, torch.cat([estimate, reference]), block)


def _band_scale(mean: Tensor, deviations: Tensor, pixels: Tensor) -> Tensor:
    """Each band's standard deviation in each block. A flat band borrows the block's largest, or else its level."""
    variance = deviations.square().sum(-1) / (pixels[:, None] - 1).clamp_min(1)
    variance = variance.masked_fill(variance <= (FLAT * mean).square(), 0)
    for fallback in (variance, mean.square(), torch.ones_like(mean)):
        variance = torch.where(variance > 0, variance, fallback.amax(1, keepdim=True))
    return variance.sqrt()


def _conjugate_product_signs(dimension: int, like: Tensor) -> Tensor:
    """S with `e_i conj(e_j) = S[i, j] e_(i xor j)`, by doubling: (a, b)(c, d) = (ac - conj(d) b, da + b conj(c))."""
    signs, conjugate = like.new_ones(1, 1), like.new_ones(1)
    while len(signs) < dimension:
        signs = torch.cat([torch.cat([signs, signs.T], 1), torch.cat([signs, -signs.T], 1) * conjugate.repeat(2)])
        conjugate = torch.cat([conjugate, -torch.ones_like(conjugate)])
    return signs * conjugate


def _mean_over_blocks(measure: Callable[[Tensor, Tensor], Tensor], image: Tensor, block: int) -> Tensor:
    """Average `measure(blocks, pixels)`, weighting each block by its number of pixels that are valid in all bands.

    `blocks` is (n, bands, block^2), with NaN at nodata and past the border. One row of blocks is in memory at a time.
    """
    block = whole_number(block, "block", least=2)
    totals, counts = [], []
    for strip in image.split(block, dim=1):
        strip = F.pad(strip, (0, -strip.shape[2] % block), value=torch.nan)
        blocks = strip.unflatten(2, (-1, block)).permute(2, 0, 1, 3).flatten(2)
        missing = blocks.isnan().any(1, keepdim=True)
        pixels = (~missing).sum((1, 2)).to(image.dtype)
        if (used := pixels > 0).any():
            values = measure(blocks.masked_fill(missing, torch.nan)[used], pixels[used])
            totals.append(torch.tensordot(pixels[used], values, dims=1))
            counts.append(pixels.sum())
    if not totals:
        raise ValueError("no pixel is valid in every band; leave out the bands that are mostly NaN")
    return torch.stack(totals).sum(0) / torch.stack(counts).sum()
