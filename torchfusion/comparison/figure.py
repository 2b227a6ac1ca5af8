"""A comparison's figures: each scene's composites, error maps and spectra, the reliability diagram, and a sweep's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .. import pictures
from ..core.tensors import whole_number
from .protocols import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Spectra are shown at these ranks of the pixels' error. It is averaged over the methods, so that none is favoured.
SHOWN_PIXELS = {"a typical pixel": 0.5, "a hard pixel": 0.99}
SCALE_SPAN = 1.25  # the error maps' scale ends at most this many times above the best method's, which must show


@dataclass(frozen=True)
class FigureView:
    """What a scene's figure shows: the red, green and blue band, and a close-up's (row, column, height, width)."""

    bands: Sequence[int] | None = None
    window: Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name, least in (("bands", (0, 0, 0)), ("window", (0, 0, 1, 1))):
            if (values := getattr(self, name)) is not None:
                if np.shape(values) != (len(least),):
                    raise ValueError(f"figure_{name} takes {len(least)} whole numbers; got {values}")
                pairs = zip(values, least, strict=True)
                object.__setattr__(self, name, [whole_number(value, f"figure_{name}", low) for value, low in pairs])

    def fits(self, bands: int, height: int, width: int) -> bool:
        row, column, rows, columns = self.window or (0, 0, 0, 0)
        return max(self.bands or [0]) < bands and row + rows <= height and column + columns <= width


def scene_figure(
    name: str, trial: Trial[Any], estimates: Mapping[str, Tensor], view: FigureView | None = None
) -> Figure:
    """A column per method, with rows of composites, close-ups, error maps and spectra.

    The first column holds the reference and the coarse input. With no reference, both inputs lead two rows.
    """
    view, reference = view or FigureView(), trial.reference
    coarse = min(trial.images, key=lambda image: image[0].numel())
    like, (bands, height, width) = coarse if reference is None else reference, next(iter(estimates.values())).shape
    first = [("coarse input", coarse), ("sharp input", trial.images[1])] if reference is None else [("reference", like)]
    middle = (3 * height // 8, 3 * width // 8, -(-height // 4), -(-width // 4))
    window = view.window or (middle if reference is None else None)

    def show(panel: Any, title: str, image: Tensor, whole: Tensor) -> None:
        if len(image) != bands:
            pictures.show_composite(panel, title, image, like=whole)
        else:
            pictures.show_composite(panel, title, image, trial.wavelengths, like, view.bands)

    cell = (2.6, 2.2 * np.clip(height / width, 0.5, 2) + 0.4)
    rows = 1 + (window is not None) + 2 * (reference is not None)
    figure, axes = pictures.new_figure(rows, len(first) + len(estimates), cell)
    figure.set_figwidth(max(figure.get_figwidth(), 8))
    figure.suptitle(name, parse_math=False)
    for panels, (title, image) in zip(axes.T, [*first, *estimates.items()], strict=True):
        show(panels[0], title, image, image)
        if window is not None:
            edges = np.cumsum(np.reshape(window, (2, 2)), 0) * image.shape[1:] / (height, width)
            (top, left), (bottom, right) = np.floor(edges[0]).astype(int), np.ceil(edges[1]).astype(int)
            corners = np.array([[left, right, right, left], [top, top, bottom, bottom]]) - 0.5
            panels[0].fill(*corners, fill=False, edgecolor="red")
            show(panels[1], "", image[:, top:bottom, left:right], image)
    if reference is not None:
        show(axes[-2, 0], "coarse input", coarse, coarse)
        _draw_errors(axes[-2:], reference, estimates, trial.wavelengths)
    return figure


def reliability_figure(curves: Mapping[str, Mapping[float, float]]) -> Figure:
    """Each method's coverage against the level of its intervals. Below the diagonal, it is too sure of itself."""
    figure, ((panel,),) = pictures.new_figure(1, 1, (6.2, 5))
    panel.plot([0, 100], [0, 100], "--", color="grey", linewidth=1, label="calibrated")
    for method, curve in curves.items():
        panel.plot(*100 * np.array(list(curve.items())).T, ".-", label=method, clip_on=False)
    panel.set(xlim=(0, 100), ylim=(0, 100), xlabel="level of the interval (%)", ylabel="true values within it (%)")
    panel.text(97, 3, "too narrow", color="grey", horizontalalignment="right")
    panel.text(3, 95, "too wide", color="grey")
    panel.grid(alpha=0.3)
    pictures.add_legend(panel, beside=True)
    return figure


def sweep_figure(label: str, values: Sequence[Any], scores: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """A panel per score, with a line per method. Values that are no finite numbers stand evenly, in their order."""
    numeric = all(isinstance(value, int | float) and np.isfinite(value) for value in values)
    places, columns = np.array(values if numeric else range(len(values))), min(len(scores), 4)
    figure, axes = pictures.new_figure(-(-len(scores) // columns), columns, (3.6, 2.8))
    for panel, (heading, lines) in zip(axes.flat, scores.items(), strict=False):
        for method, line in lines.items():
            panel.plot(np.sort(places), np.array(line)[places.argsort()], ".-", label=method)
        if not numeric:
            panel.set_xticks(places, list(map(str, values)), parse_math=False)
        panel.set_xlabel(label, parse_math=False)
        panel.set_ylabel(heading)
        panel.grid(alpha=0.3)
    pictures.hide(axes.flat[len(scores) :])
    pictures.add_legend(axes[0, -1], beside=True)
    return figure


def _draw_errors(axes: np.ndarray, reference: Tensor, estimates: Mapping[str, Tensor], wavelengths: Any) -> None:
    """In two rows: the maps, on one scale, and the spectra."""
    errors = {f"error of {method}": pictures.pixel_rms(image - reference) for method, image in estimates.items()}
    tops = [pictures.upper_limit(error) for error in errors.values() if error.nan_to_num().any()] or [1.0]
    pictures.show_maps(axes[0, 1:], errors, "RMS over bands", top=min(max(tops), SCALE_SPAN * min(tops)))
    bottom = axes[1, 0].get_gridspec()[-1, :].subgridspec(1, len(SHOWN_PIXELS))
    for panel in axes[1]:
        panel.remove()
    error = torch.stack(list(errors.values())).mean(0)
    for panel, (label, rank) in zip(bottom.subplots(), SHOWN_PIXELS.items(), strict=True):
        row, column = _pixel_at_rank(error, rank)
        pictures.plot_spectra(panel, {"reference": reference[:, row, column]}, wavelengths)
        panel.lines[0].set(color="black", linewidth=2)
        pictures.plot_spectra(panel, {method: x[:, row, column] for method, x in estimates.items()}, wavelengths)
        panel.set_title(f"{label}: row {row}, column {column}", fontsize="medium")
    pictures.add_legend(panel, beside=True)


def _pixel_at_rank(error: Tensor, rank: float) -> tuple[int, int]:
    valid = int(error.isfinite().sum())  # NaN sorts last
    return divmod(int(error.flatten().argsort()[int(rank * (valid - 1))]), error.shape[1])
