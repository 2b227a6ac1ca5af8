"""The report's pictures and plots. Each group yields those that the run has something for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..observations.nodata import find_nodata
from ..pair.model import with_nan
from ..pictures import add_legend, pixel_rms, plot_spectra, show_composite, show_maps, upper_limit
from .assessment import Assessment, fine_detail
from .text import roles_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]

CLOSE_UP = 64  # sharp pixels, or eight coarse ones if that is more


def overviews(assessment: Assessment) -> Iterator[Panel]:
    record, roles = assessment.record, assessment.observations.roles
    for index, role in zip(roles, ("Coarse", "Sharp"), strict=True):
        title = "{} input: {} x {} x {}".format(role, *record.images[index].shape)
        yield _picture(assessment, title, record.images[index], index)

    def result(axes: Axes) -> None:
        _picture(assessment, "Result, with the close-up marked", assessment.fused, roles.coarse)(axes)
        (top, bottom), (left, right) = ((run.start - 0.5, run.stop - 0.5) for run in _busiest(assessment))
        axes.plot([left, right, right, left, left], [top, top, bottom, bottom, top], "w", scalex=False, scaley=False)

    yield result


def close_ups(assessment: Assessment, baseline: Tensor) -> Iterator[Panel]:
    (coarse, sharp), (rows, columns) = assessment.observations.roles, _busiest(assessment)
    for title, image, index in (
        ("Close-up: the sharp input", assessment.record.images[sharp], sharp),
        ("Close-up: GSA, a classical method", baseline, coarse),
        ("Close-up: the result", assessment.fused, coarse),
    ):
        if image.shape[1:] == assessment.fused.shape[1:]:
            yield _picture(assessment, title, image[:, rows, columns], index)


def maps(assessment: Assessment) -> Iterator[Panel]:
    if assessment.std is not None:
        relative = 100 * pixel_rms(assessment.std) / assessment.fused.square().nanmean().sqrt()
        yield _map("Error bars: std, in % of\nthe result's RMS", relative)
    if assessment.disagreement is not None:
        weights, mismatch = assessment.disagreement
        yield _map(
            "Weight of each coarse pixel: low at\nstrong contrast or disagreement", weights / upper_limit(weights), 1
        )
        yield _map("Probability that the sharp image\nshows something else", mismatch, 1)


def sensor_plots(assessment: Assessment) -> Iterator[Panel]:
    yield partial(_plot_mtf, assessment)
    if (response := assessment.observations.others[0].response) is not None:
        yield partial(_plot_responses, assessment, response)
    if assessment.noise_variance is not None:
        yield partial(_plot_noise, assessment, assessment.noise_variance)


def _picture(assessment: Assessment, title: str, image: Tensor, index: int) -> Panel:
    """With the bands of the input `index`. All that have the result's bands share its colours."""
    like = assessment.fused if len(image) == len(assessment.fused) else None
    like = like if index == assessment.observations.coarse_index else assessment.record.images[index]
    return lambda axes: show_composite(axes, title, image, _wavelengths(assessment, index, len(image)), like)


def _map(title: str, values: Tensor, top: float | None = None) -> Panel:
    return lambda axes: show_maps([axes], {title: values}, top=top)


def _wavelengths(assessment: Assessment, index: int, bands: int) -> np.ndarray | None:
    known = assessment.record.wavelengths[index] if assessment.record.wavelengths else None
    return known if known is not None and len(known) == bands else None


def _busiest(assessment: Assessment) -> tuple[slice, slice]:
    """The window in which the result has most fine detail."""
    level, size = assessment.fused.nanmean(0, keepdim=True), assessment.fused.shape[1:]
    side = min(max(CLOSE_UP, 8 * assessment.observations.coarse.ratio), -(-max(size) // 2), *size)
    step = max(side // 8, 1)
    detail = F.avg_pool2d(fine_detail(find_nodata(level)[0]).abs(), side, step)[0]
    top, left = (step * each for each in divmod(int(detail.argmax()), detail.shape[1]))
    return slice(top, top + side), slice(left, left + side)


def _plot_mtf(assessment: Assessment, axes: Axes) -> None:
    frequencies = torch.linspace(0, 1, 41, device=assessment.fused.device)
    for name, gains in zip(("vertical", "horizontal"), assessment.mtf(frequencies), strict=True):
        axes.plot(frequencies.cpu(), gains.cpu(), label=name)
    axes.set(xlabel="cycles per coarse pixel", xticks=[0, 0.5, 1], xticklabels=["0", "0.5 (Nyquist)", "1"], ylim=0)
    axes.set_title("The coarse sensor's blur (MTF)", fontsize="medium")
    add_legend(axes)


def _plot_responses(assessment: Assessment, response: Tensor, axes: Axes) -> None:
    curves = {str(band): row / row.abs().max() for band, row in enumerate(response)}
    plot_spectra(axes, curves, _wavelengths(assessment, assessment.observations.coarse_index, response.shape[1]))
    axes.set_title("Response of each sharp band", fontsize="medium")


def _plot_noise(assessment: Assessment, noise: Sequence[Tensor], axes: Axes) -> None:
    observations = assessment.observations
    for index, (role, item) in enumerate(zip(roles_of(observations), observations, strict=True)):
        snr = 10 * (with_nan(item).square().nanmean((1, 2)) / noise[index]).log10()
        if item is observations.coarse:
            plot_spectra(axes, {role: snr}, _wavelengths(assessment, index, len(snr)))
        else:
            axes.axhline(float(snr.nanmedian()), color=f"C{index + 1}", linestyle="--", label=f"{role}, median")
    axes.set_ylim(min(axes.get_ylim()[0], 0), axes.get_ylim()[1] + 3)
    axes.set_title("Signal over noise, in dB", fontsize="medium")
    add_legend(axes)
