"""Quality with no reference (Alparone et al., 2008): fusion should keep the likeness Q between any two bands.

Q is averaged over blocks of about `block` sharp pixels, and over the same ground on the coarse grid. The
"toolbox" convention expands the coarse images to the sharp grid first.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tensors import whole_number
from ..observations.nodata import fill_nodata
from ..operators.blur import Blur
from ..operators.mtf import Mtf, kernel_size, nyquist_gains
from ..operators.resampling import expand, reduce_bicubic
from .conventions import checked_convention
from .full_reference import BLOCK
from .inputs import Image, per_image
from .quality_index import band_pair_quality, fill_blocks, hypercomplex_quality

SMALLEST_COARSE_BLOCK = 4  # pixels; what the usual 32 leaves at ratio 8, and fewer say little about a correlation

Degradation = Callable[[Tensor], Tensor]


def d_lambda(fused: Image, coarse: Image, *, block: int = BLOCK, convention: str | None = None) -> Tensor:
    """Spectral distortion: the mean of `|Q(fused_i, fused_j) - Q(coarse_i, coarse_j)|` over bands i != j.

    Exponents are 1. A block on the coarse grid covers the same ground, but has at least 4 pixels a side. torchmetrics
    takes Gaussian 11x11 windows on both grids.

    Args:
        fused: The fused image, (bands, height, width) or a batch.
        coarse: The coarse input (MS): the same bands, on a grid that is a whole number of times coarser.
        block: The side of a block, in sharp pixels.
        convention: "toolbox" compares on the sharp grid, after a 23-tap interpolation.

    Returns:
        One value for each image. 0 is best.

    Raises:
        ValueError: If the bands or the grids do not fit, or a value is infinite.

    Example:
        >>> import torch, torchfusion as tf
        >>> fused = torch.rand(4, 8, 8).repeat_interleave(4, 1).repeat_interleave(4, 2)
        >>> coarse = fused[:, ::4, ::4]
        >>> round(tf.metrics.d_lambda(fused, coarse).item(), 3)
        0.0
    """
    return per_image(partial(_d_lambda, block=block, convention=convention), fused=fused, coarse=coarse)


def d_s(
    fused: Image,
    coarse: Image,
    sharp: Image,
    *,
    degrade: Degradation | None = None,
    block: int = BLOCK,
    convention: str | None = None,
) -> Tensor:
    """Spatial distortion: the mean of `|Q(fused_i, sharp_j) - Q(coarse_i, degrade(sharp)_j)|` over i and j.

    Args:
        fused: The fused image, (bands, height, width) or a batch.
        coarse: The coarse input (MS): the same bands, on a grid that is a whole number of times coarser.
        sharp: The sharp input (PAN, or several bands), on the grid of `fused` and in its units.
        degrade: Takes `sharp` to the coarse grid: pass the coarse sensor where it is known. By default a block mean, or
            a bicubic reduction for "toolbox".
        block: The side of a block, in sharp pixels.
        convention: As in `d_lambda`.

    Returns:
        One value for each image. 0 is best.

    Raises:
        ValueError: As for `d_lambda`, or if `degrade` does not land on the coarse grid.

    Example:
        >>> import torch, torchfusion as tf
        >>> fused = torch.rand(4, 8, 8).repeat_interleave(4, 1).repeat_interleave(4, 2)
        >>> coarse, pan = fused[:, ::4, ::4], fused.mean(0, keepdim=True)
        >>> round(tf.metrics.d_s(fused, coarse, pan).item(), 3)
        0.0
    """
    measure = partial(_d_s, degrade=degrade, block=block, convention=convention)
    return per_image(measure, fused=fused, coarse=coarse, sharp=sharp)


def qnr(
    fused: Image,
    coarse: Image,
    sharp: Image,
    *,
    degrade: Degradation | None = None,
    block: int = BLOCK,
    convention: str | None = None,
) -> Tensor:
    """Quality with no reference (Alparone et al., 2008): `(1 - d_lambda) (1 - d_s)`.

    It rewards changing little, and can rank plain interpolation first. Prefer `hqnr`.

    Args:
        fused: The fused image, (bands, height, width) or a batch.
        coarse: The coarse input (MS): the same bands, on a grid that is a whole number of times coarser.
        sharp: The sharp input (PAN, or several bands), on the grid of `fused` and in its units.
        degrade: As in `d_s`.
        block: The side of a block, in sharp pixels.
        convention: As in `d_lambda`.

    Returns:
        One value for each image. 1 is best.

    Raises:
        ValueError: As for `d_s`.

    Example:
        >>> import torch, torchfusion as tf
        >>> fused = torch.rand(4, 8, 8).repeat_interleave(4, 1).repeat_interleave(4, 2)
        >>> coarse, pan = fused[:, ::4, ::4], fused.mean(0, keepdim=True)
        >>> round(tf.metrics.qnr(fused, coarse, pan).item(), 3)
        1.0
    """
    spatial = d_s(fused, coarse, sharp, degrade=degrade, block=block, convention=convention)
    return (1 - d_lambda(fused, coarse, block=block, convention=convention)) * (1 - spatial)


def d_lambda_khan(fused: Image, coarse: Image, *, mtf: Mtf = None, block: int = BLOCK) -> Tensor:
    """Spectral distortion of Khan et al. (2009): `1 - Q2n(fused blurred by the MTF, coarse interpolated)`.

    Args:
        fused: The fused image, (bands, height, width) or a batch.
        coarse: The coarse input (MS): the same bands, on a grid that is a whole number of times coarser.
        mtf: The coarse sensor: a satellite's name, a gain at Nyquist, or one per band. By default the usual 0.3.
        block: The side of a block, in sharp pixels.

    Returns:
        One value for each image. 0 is best.

    Raises:
        ValueError: As for `d_lambda`, or if `mtf` does not fit the bands.

    Example:
        >>> import torch, torchfusion as tf
        >>> truth = tf.datasets.indian_pines()[0][5:45:10, :32, :32]
        >>> coarse = tf.Subsample(4, offset=2)(tf.Blur.from_mtf(0.3, 4)(truth))
        >>> bool(tf.metrics.d_lambda_khan(truth, coarse) < 0.1)
        True
    """
    return per_image(partial(_d_lambda_khan, mtf=mtf, block=block), fused=fused, coarse=coarse)


def hqnr(fused: Image, coarse: Image, sharp: Image, *, mtf: Mtf = None, block: int = BLOCK) -> Tensor:
    """Hybrid QNR (Aiazzi et al., 2014): `(1 - d_lambda_khan) (1 - d_s)`, with the toolbox's `d_s`.

    Args:
        fused: The fused image, (bands, height, width) or a batch.
        coarse: The coarse input (MS): the same bands, on a grid that is a whole number of times coarser.
        sharp: The sharp input (PAN, or several bands), on the grid of `fused` and in its units.
        mtf: The coarse sensor: a satellite's name, a gain at Nyquist, or one per band. By default the usual 0.3.
        block: The side of a block, in sharp pixels.

    Returns:
        One value for each image. 1 is best.

    Raises:
        ValueError: As for `d_lambda_khan`.

    Example:
        >>> import torch, torchfusion as tf
        >>> truth = tf.datasets.indian_pines()[0][5:45:10, :32, :32]
        >>> coarse = tf.Subsample(4, offset=2)(tf.Blur.from_mtf(0.3, 4)(truth))
        >>> bool(tf.metrics.hqnr(truth, coarse, truth.mean(0, keepdim=True)) > 0.8)
        True
    """
    spatial = d_s(fused, coarse, sharp, block=block, convention="toolbox")
    return (1 - d_lambda_khan(fused, coarse, mtf=mtf, block=block)) * (1 - spatial)


def _d_lambda(fused: Tensor, coarse: Tensor, block: int, convention: str | None) -> Tensor:
    ratio = _ratio(fused, coarse)
    change = _quality_change(*_valid_bands(fused, coarse), ratio, block, convention)
    return change.sum() / max(len(change) * (len(change) - 1), 1)  # the diagonal is 0


def _d_s(
    fused: Tensor, coarse: Tensor, sharp: Tensor, degrade: Degradation | None, block: int, convention: str | None
) -> Tensor:
    ratio = _ratio(fused, coarse)
    if sharp.shape[1:] != fused.shape[1:]:
        raise ValueError(f"sharp has shape {tuple(sharp.shape)} and fused {tuple(fused.shape)}; they must share a grid")
    if degrade is None:
        degraded = F.avg_pool2d(sharp, ratio, ceil_mode=True)
        if convention == "toolbox":
            degraded = reduce_bicubic(_filled(sharp), ratio).masked_fill(degraded.isnan(), torch.nan)
    elif (degraded := degrade(sharp)).shape != (len(sharp), *coarse.shape[1:]):
        raise ValueError(
            f"degrade turns sharp into shape {tuple(degraded.shape)}, but coarse has {tuple(coarse.shape)}; "
            "it must keep the bands and land on the coarse grid"
        )
    (fused, coarse), (sharp, degraded) = _valid_bands(fused, coarse), _valid_bands(sharp, degraded)
    change = _quality_change(torch.cat([fused, sharp]), torch.cat(_overlap(coarse, degraded)), ratio, block, convention)
    return change[: len(fused), len(fused) :].mean()


def _d_lambda_khan(fused: Tensor, coarse: Tensor, mtf: Mtf, block: int) -> Tensor:
    ratio, blurred = _ratio(fused, coarse), []
    for band, gain in zip(_filled(fused), nyquist_gains(mtf, len(fused)), strict=True):
        taps = Blur.from_mtf(gain, ratio, kernel_size(ratio)).kernel.sum(0)
        blurred.append(Blur(taps[:, None], "replicate")(Blur(taps[None], "replicate")(band[None])))
    pair = _overlap(torch.cat(blurred).masked_fill(fused.isnan(), torch.nan), _expanded(coarse, ratio))
    low, expanded = (fill_blocks(image, block) for image in _valid_bands(*pair))
    return 1 - hypercomplex_quality(low, expanded, block)


def _quality_change(fine: Tensor, coarse: Tensor, ratio: int, block: int, convention: str | None) -> Tensor:
    if checked_convention(convention) == "toolbox":
        fine, expanded = _overlap(fine, _expanded(coarse, ratio))
        return (band_pair_quality(fine, block) - band_pair_quality(expanded, block)).abs()
    coarse_block = max(round(whole_number(block, "block", least=2) / ratio), SMALLEST_COARSE_BLOCK)
    return (band_pair_quality(fine, coarse_block * ratio) - band_pair_quality(coarse, coarse_block)).abs()


def _expanded(coarse: Tensor, ratio: int) -> Tensor:
    missing = coarse.isnan().repeat_interleave(ratio, 1).repeat_interleave(ratio, 2)
    return expand(_filled(coarse), ratio).masked_fill(missing, torch.nan)


def _filled(image: Tensor) -> Tensor:
    """With stand-ins for nodata, which a filter would otherwise spread."""
    return fill_nodata(image, ~image.isnan())


def _overlap(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    height, width = map(min, first.shape[1:], second.shape[1:])
    return first[:, :height, :width], second[:, :height, :width]


def _valid_bands(fine: Tensor, coarse: Tensor) -> tuple[Tensor, Tensor]:
    valid = ~(fine.isnan().flatten(1).all(1) | coarse.isnan().flatten(1).all(1))
    if not valid.any():
        raise ValueError("every band of an image is NaN on the sharp or the coarse grid; there is nothing to score")
    return fine[valid], coarse[valid]


def _ratio(fused: Tensor, coarse: Tensor) -> int:
    """The whole ratio between the grids. They may differ by up to one coarse pixel, as Landsat's do."""
    ratio = round(fused.shape[1] / coarse.shape[1])
    gap = max(abs(fine - size * ratio) for fine, size in zip(fused.shape[1:], coarse.shape[1:], strict=True))
    if len(fused) != len(coarse) or gap >= ratio:
        raise ValueError(
            f"fused has shape {tuple(fused.shape)} and coarse {tuple(coarse.shape)}; "
            "fused must have the same bands, on a grid that is a whole number of times finer"
        )
    return ratio
