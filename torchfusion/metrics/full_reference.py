"""Metrics of an estimate against a reference image. Arithmetic is in float64.

RSNR, SAM, UIQI, ERGAS and DD are the five of Wei, Dobigeon and Tourneret (2015). ERGAS is from Wald (2000), "Quality of
high resolution synthesised images". SCC is from Vivone et al. (2015), "A critical comparison among pansharpening
algorithms".
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.notices import warn
from .conventions import checked_convention
from .inputs import pair_metric
from .quality_index import FLAT, band_similarity, centre, fill_blocks, hypercomplex_quality, quality, sliding_quality

BLOCK = 32  # pixels; the side that published tables use for Q2n and QNR
LARGEST_COUNT = 65535


@pair_metric
def rsnr(estimate: Tensor, reference: Tensor) -> Tensor:
    """Reconstruction SNR over the whole cube: `10 log10(|reference|^2 / |estimate - reference|^2)`.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.

    Returns:
        Decibels, for each image. Higher is better.

    Raises:
        ValueError: If the shapes differ, a value is infinite, or the two share no valid value.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.ones(3, 8, 8)
        >>> round(tf.metrics.rsnr(1.1 * reference, reference).item())
        20
    """
    error = _error(estimate, reference).square().sum()
    return torch.where(error == 0, torch.inf, 10 * torch.log10(reference.nan_to_num().square().sum() / error))


@pair_metric
def sam(estimate: Tensor, reference: Tensor) -> Tensor:
    """Spectral angle mapper: the mean angle between spectra.

    A pixel that is black in either image has no angle and is left out; HySure gives NaN. torchmetrics gives radians.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.

    Returns:
        Degrees, for each image. 0 is best.

    Raises:
        ValueError: If the shapes differ, a value is infinite, or the two share no valid value.

    Example:
        >>> import torch, torchfusion as tf
        >>> estimate, reference = torch.tensor([[[1.0]], [[0.0]]]), torch.ones(2, 1, 1)
        >>> round(tf.metrics.sam(estimate, reference).item())
        45
    """
    spectra = [image.nan_to_num().flatten(1) for image in (estimate, reference)]
    lit = (spectra[0] != 0).any(0) & (spectra[1] != 0).any(0)
    if not lit.any():  # two black images agree; a black one is at right angles to any other
        return estimate.new_tensor(0 if torch.equal(*spectra) else 90)
    first, second = (x / x.norm(dim=0) for x in (spectrum[:, lit] for spectrum in spectra))
    # Unlike the arccosine, this form is exact for small angles.
    return torch.rad2deg(2 * torch.atan2((first - second).norm(dim=0), (first + second).norm(dim=0))).mean()


@pair_metric
def uiqi(estimate: Tensor, reference: Tensor, *, convention: str | None = None) -> Tensor:
    """Universal image quality index Q (Wang and Bovik, 2002): the correlation, contrast and level of each band.

    It is taken over each whole band, as in the paper. HySure slides a 32x32 window, and torchmetrics a Gaussian 11x11.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.
        convention: "toolbox" slides a 32x32 window.

    Returns:
        The mean over the bands, from -1 to 1, for each image. 1 is best.

    Raises:
        ValueError: As for `rsnr`, or for an unknown convention.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> round(tf.metrics.uiqi(2 * reference, reference).item(), 2)
        0.64
    """
    if checked_convention(convention) == "toolbox":
        return torch.stack([sliding_quality(x, y, BLOCK) for x, y in zip(estimate, reference, strict=True)]).mean()
    (mean, deviations), (true_mean, true_deviations) = centre(estimate.flatten(1)), centre(reference.flatten(1))
    pixels = _valid_pixels(reference)
    covariance = (deviations * true_deviations).sum(1) / pixels
    variance_sum = (deviations.square() + true_deviations.square()).sum(1) / pixels
    return quality(covariance, variance_sum, mean, true_mean).mean()


@pair_metric
def ergas(estimate: Tensor, reference: Tensor, ratio: float) -> Tensor:
    """Relative global error (Wald, 2000): `100 / ratio * sqrt(mean((rmse_b / mean_b)^2))`.

    Bands b whose reference mean is 0 are left out. The paper prints the formula without the square.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.
        ratio: The size of a coarse pixel in sharp pixels: 4, as in torchmetrics. HySure takes 1/4, and 4 there gives
            16 times too much.

    Returns:
        A number without units, for each image. 0 is best.

    Raises:
        ValueError: As for `rsnr`, or if `ratio` is below 1.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.ones(3, 8, 8)
        >>> round(tf.metrics.ergas(1.1 * reference, reference, ratio=4).item(), 2)
        2.5
    """
    if not 1 <= ratio < math.inf:
        raise ValueError(f"ratio is the size of a coarse pixel in sharp pixels, 1 or more (4, not 0.25); got {ratio}")
    error, mean = _band_mse(estimate, reference), reference.nanmean((1, 2))
    if not (lit := mean != 0).any():
        return error.new_tensor(math.inf if error.any() else 0)
    return 100 / ratio * (error[lit] / mean[lit].square()).mean().sqrt()


@pair_metric
def dd(estimate: Tensor, reference: Tensor) -> Tensor:
    """Degree of distortion: the mean absolute error.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.

    Returns:
        The error in the images' units, for each image.

    Raises:
        ValueError: If the shapes differ, a value is infinite, or the two share no valid value.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.ones(3, 8, 8)
        >>> tf.metrics.dd(reference + 0.5, reference).item()
        0.5
    """
    return _error(estimate, reference).abs().sum() / _valid_pixels(reference).sum()


@pair_metric
def psnr(
    estimate: Tensor, reference: Tensor, *, data_range: float | None = None, convention: str | None = None
) -> Tensor:
    """Peak SNR of each band, averaged. Bands that are constant in the reference are left out, unless all are.

    torchmetrics agrees with `dim=(2, 3)`. By default it takes the whole cube's error, as scikit-image does, which never
    gives a higher figure.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.
        data_range: The peak of all bands, such as 1 or 2047. By default the reference's maximum, counted from its
            minimum if that is negative. One that the reference exceeds gets a warning.
        convention: With "yokoya", the default peak is each band's own maximum.

    Returns:
        Decibels, for each image. Higher is better.

    Raises:
        ValueError: As for `rsnr`, or if `data_range` is not positive or the convention unknown.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> round(tf.metrics.psnr(reference + 0.01, reference, data_range=1).item())
        40
    """
    by_band = checked_convention(convention) == "yokoya"
    peaks = [_range(part, data_range) for part in (reference if by_band else [reference])]
    decibels = 10 * torch.log10(reference.new_tensor(peaks).square() / _band_mse(estimate, reference))
    # A dead band comes back exactly, and its infinite PSNR would swamp the mean.
    varies = reference.nan_to_num(-math.inf).amax((1, 2)) > reference.nan_to_num(math.inf).amin((1, 2))
    return (decibels[varies] if varies.any() else decibels).mean()


@pair_metric
def ssim(estimate: Tensor, reference: Tensor, *, data_range: float | None = None) -> Tensor:
    """Structural similarity (Wang et al., 2004), in Gaussian 11x11 windows (sigma 1.5) that lie inside the image.

    scikit-image agrees with `gaussian_weights=True, use_sample_covariance=False`; its default is a uniform 7x7 window.
    torchmetrics reflects the borders.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.
        data_range: As in `psnr`.

    Returns:
        The mean over the bands, for each image. 1 is best.

    Raises:
        ValueError: As for `rsnr`, or if `data_range` is not positive.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> round(tf.metrics.ssim(reference, reference).item(), 3)
        1.0
    """
    scale = _range(reference, data_range)
    bands = zip(estimate, reference, strict=True)
    return torch.stack([band_similarity(x / scale, y / scale) for x, y in bands]).nanmean()


@pair_metric
def q2n(estimate: Tensor, reference: Tensor, *, block: int = BLOCK, convention: str | None = None) -> Tensor:
    """Hypercomplex quality index (Garzelli and Nencini, 2009): Q4 for four bands, Q8 for eight.

    In each block, both images are standardised by the reference's band means and deviations, so any units serve. Blocks
    do not overlap, and a partial one counts by its pixels.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.
        block: The side of a block, in pixels.
        convention: "toolbox" and "yokoya" mirror the image to fill its blocks, and round the estimate if the reference
            holds 16-bit counts. The toolbox itself always rounds, which ruins data in 0..1.

    Returns:
        The mean over the blocks, for each image. 1 is best.

    Raises:
        ValueError: As for `rsnr`, or if `block` is below 2 or no pixel is valid in every band.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> round(tf.metrics.q2n(reference, reference).item(), 3)
        1.0
    """
    if checked_convention(convention) is not None:
        # The published script casts both images to uint16. That would ruin reflectances, so only counts get it.
        values = reference.nan_to_num()
        if values.min() >= 0 and 1 < values.max() <= LARGEST_COUNT and not values.frac().any():
            estimate = estimate.round().clamp(0, LARGEST_COUNT)
        estimate, reference = fill_blocks(estimate, block), fill_blocks(reference, block)
    return hypercomplex_quality(estimate, reference, block)


@pair_metric
def rmse(estimate: Tensor, reference: Tensor) -> Tensor:
    """Root mean square error over the whole cube.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.

    Returns:
        The error in the images' units, for each image.

    Raises:
        ValueError: If the shapes differ, a value is infinite, or the two share no valid value.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.ones(3, 8, 8)
        >>> round(tf.metrics.rmse(reference + 0.5, reference).item(), 3)
        0.5
    """
    return _error(estimate, reference).norm() / _valid_pixels(reference).sum().double().sqrt()


@pair_metric
def cc(estimate: Tensor, reference: Tensor) -> Tensor:
    """Pearson's correlation coefficient of each band. Bands that are constant in the reference are left out.

    A band that is constant only in the estimate scores 0.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.

    Returns:
        The mean over the bands, from -1 to 1, for each image. 1 is best.

    Raises:
        ValueError: If the shapes differ, a value is infinite, or the two share no valid value.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> round(tf.metrics.cc(1 - reference, reference).item(), 3)
        -1.0
    """
    deviations, varies = [], []
    for image in (estimate, reference):
        mean, centred = centre(image.flatten(1))
        deviations.append(centred)
        varies.append(centred.abs().amax(1) > FLAT * mean.abs())
    if not varies[1].any():
        return (~varies[0]).to(estimate.dtype).mean()
    first, second = (F.normalize(each, dim=1, eps=torch.finfo(each.dtype).tiny) for each in deviations)
    return ((first * second).sum(1) * varies[0])[varies[1]].mean()


@pair_metric
def scc(estimate: Tensor, reference: Tensor) -> Tensor:
    """Spatial correlation coefficient, as in the toolbox: the cosine between the two cubes of Sobel magnitudes.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.

    Returns:
        From 0 to 1, for each image. 1 is best. NaN for an image with a side under 3 pixels.

    Raises:
        ValueError: If the shapes differ, a value is infinite, or the two share no valid value.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> round(tf.metrics.scc(2 * reference, reference).item(), 3)
        1.0
    """
    if min(reference.shape[1:]) < 3:
        return estimate.new_tensor(torch.nan)
    sums = estimate.new_zeros(3)
    for bands in zip(estimate, reference, strict=True):
        first, second = map(_sobel_magnitude, bands)
        sums = sums + torch.stack([(first * second).sum(), first.square().sum(), second.square().sum()])
    if not sums[1:].all():  # two black images agree
        return (sums[1] == sums[2]).to(sums.dtype)
    return sums[0] / sums[1:].sqrt().prod()


def check_data_range(data_range: float | None) -> None:
    if data_range is not None and not 0 < data_range < math.inf:
        raise ValueError(f"data_range must be a positive number, such as 1 or 255; got {data_range}")


def _range(reference: Tensor, data_range: float | None) -> float:
    if data_range is None:
        low, high = reference.detach().nan_to_num().aminmax()
        return float(high.clamp_min(0) - low.clamp_max(0)) or 1.0
    check_data_range(data_range)
    if reference.detach().nan_to_num().abs().max() > 1.001 * data_range:  # more than by rounding
        warn(f"the reference exceeds data_range={data_range:g}, so PSNR and SSIM come out too low; give its true peak")
    return data_range


def _error(estimate: Tensor, reference: Tensor) -> Tensor:
    return (estimate - reference).nan_to_num()


def _valid_pixels(image: Tensor) -> Tensor:
    return (~image.isnan()).sum((1, 2))


def _band_mse(estimate: Tensor, reference: Tensor) -> Tensor:
    return _error(estimate, reference).square().sum((1, 2)) / _valid_pixels(reference)


def _sobel_magnitude(band: Tensor) -> Tensor:
    """With the outermost pixels taken as 0, as the toolbox has them. It is 0 beside nodata."""
    framed = F.pad(band[1:-1, 1:-1], (1, 1, 1, 1))
    down, across = framed[2:] - framed[:-2], framed[:, 2:] - framed[:, :-2]
    sobel = torch.stack([down[:, :-2] + 2 * down[:, 1:-1] + down[:, 2:], across[:-2] + 2 * across[1:-1] + across[2:]])
    squares = sobel.masked_fill(sobel.isnan().any(0), 0).square().sum(0)
    return squares.masked_fill(squares == 0, 1).sqrt() * (squares > 0)  # the root has no gradient at 0
