"""A row of a table: all the metrics at once, as floats. A batch gives the mean over its items."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.tensors import as_image
from ..operators.mtf import Mtf
from . import no_reference
from .conventions import Border, cut_border, margins
from .full_reference import cc, dd, ergas, psnr, q2n, rmse, rsnr, sam, scc, ssim, uiqi
from .inputs import Image, pair_metric
from .intervals import LEVEL, Intervals, coverage, gaussian_intervals, interval_score


def score(
    estimate: Image,
    reference: Image,
    ratio: float,
    *,
    data_range: float | None = None,
    convention: str | None = None,
    border: Border = 0,
    extended: bool = False,
    std: Image | None = None,
    interval: Intervals | None = None,
) -> dict[str, float]:
    """A row of a table: all the metrics against a reference.

    Args:
        estimate: The fused image, (bands, height, width) or a batch.
        reference: The true image, of the same shape and units.
        ratio: The size of a coarse pixel in sharp pixels, for `ergas`.
        data_range: The peak for `psnr` and `ssim`, such as 1 or 2047.
        convention: "toolbox" or "yokoya", to follow those scripts.
        border: Pixels that are left out on every side, or (at the top and left, at the bottom and right). The toolbox's
            `dim_cut = 21` is `(20, 21)`.
        extended: Add `rmse`, `cc` and `scc`, as a convention does.
        std: The estimate's standard deviation, taken as Gaussian. It adds `coverage` and `interval_score` at 90%.
        interval: In place of `std`, a function from a level to (low, high), such as `result.interval`.

    Returns:
        `rsnr`, `sam`, `uiqi`, `ergas`, `dd`, `psnr`, `ssim` and `q2n` by name, as floats. A batch gives their means.

    Raises:
        ValueError: As the single metrics do, or if the border leaves nothing, or both kinds of error bar are given.

    Example:
        >>> import torch, torchfusion as tf
        >>> reference = torch.rand(4, 32, 32)
        >>> scores = tf.metrics.score(1.1 * reference, reference, ratio=4, std=0.1 * reference)
        >>> round(scores["rsnr"]), scores["coverage"]
        (20, 1.0)
    """
    if std is not None and interval is not None:
        raise ValueError("std and interval both describe the error bars; give one of them")
    rules, peak = {"convention": convention}, {"data_range": data_range}
    options: dict[Any, dict[str, Any]] = {rsnr: {}, sam: {}, uiqi: rules, ergas: {"ratio": ratio}, dd: {}}
    options |= {psnr: peak | rules, ssim: peak, q2n: rules}
    if extended or convention is not None:
        options |= {rmse: {}, cc: {}, scc: {}}
    with torch.no_grad():
        pair = _cut(estimate, "estimate", border), _cut(reference, "reference", border)
        values = _all_of(*pair, options).reshape(-1, len(options)).mean(0).tolist()
        scores = {metric.__name__: value for metric, value in zip(options, values, strict=True)}
        if intervals := interval if std is None else gaussian_intervals(estimate, std):
            low, high = (_cut(bound, "interval", border) for bound in intervals(LEVEL))
            scores["coverage"] = float(coverage((low, high), pair[1]).mean())
            scores["interval_score"] = float(interval_score((low, high), pair[1]).mean())
    return scores


def score_without_reference(
    fused: Image,
    coarse: Image,
    sharp: Image | None = None,
    *,
    convention: str | None = None,
    mtf: Mtf = None,
    border: Border = 0,
) -> dict[str, float]:
    """A row of a table: all the metrics that need no reference.

    Args:
        fused: The fused image, (bands, height, width) or a batch.
        coarse: The coarse input (MS): the same bands, on a grid that is a whole number of times coarser.
        sharp: The sharp input (PAN, or several bands), on the grid of `fused` and in its units.
        convention: As in `d_lambda`.
        mtf: The coarse sensor: a satellite's name, a gain at Nyquist, or one per band. By default the usual 0.3.
        border: As in `score`, in sharp pixels. It is rounded up to whole coarse ones.

    Returns:
        `d_lambda` and `d_lambda_khan` by name, as floats; with `sharp`, also `d_s`, `qnr` and `hqnr`.

    Raises:
        ValueError: As the single metrics do, or if the border leaves nothing.

    Example:
        >>> import torch, torchfusion as tf
        >>> fused = torch.rand(4, 32, 32)
        >>> list(tf.metrics.score_without_reference(fused, tf.Decimate(4)(fused), fused[:1]))
        ['d_lambda', 'd_s', 'qnr', 'd_lambda_khan', 'hqnr']
    """
    fused, coarse = as_image(fused, "fused"), as_image(coarse, "coarse")
    ratio = max(round(fused.shape[-2] / coarse.shape[-2]), 1)
    steps = [-(-side // ratio) for side in margins(border)]
    border = [ratio * step for step in steps]
    fused, coarse = cut_border(fused, border), cut_border(coarse, steps)
    with torch.no_grad():
        spectral = no_reference.d_lambda(fused, coarse, convention=convention)
        khan = no_reference.d_lambda_khan(fused, coarse, mtf=mtf)
        scores = {"d_lambda": spectral, "d_lambda_khan": khan}
        if sharp is not None:
            distortion = partial(no_reference.d_s, fused, coarse, _cut(sharp, "sharp", border))
            spatial = distortion(convention=convention)
            published = spatial if convention == "toolbox" else distortion(convention="toolbox")
            scores = {"d_lambda": spectral, "d_s": spatial, "qnr": (1 - spectral) * (1 - spatial)}
            scores |= {"d_lambda_khan": khan, "hqnr": (1 - khan) * (1 - published)}
    return {name: float(values.mean()) for name, values in scores.items()}


def _cut(image: Image, name: str, border: Border) -> Tensor:
    return cut_border(as_image(image, name), border)


@pair_metric
def _all_of(estimate: Tensor, reference: Tensor, options: dict[Any, dict[str, Any]]) -> Tensor:
    """Each metric with its options. Their bare formulas are called, so that the pair is checked only once."""
    return torch.stack([metric.__wrapped__(estimate, reference, **own) for metric, own in options.items()])
