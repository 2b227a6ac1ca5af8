"""One scene's figure: composites, error maps and spectra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from .. import pictures
from .protocols import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Spectra are shown at these ranks of the pixels' error. It is averaged over the methods, so that none is favoured.
SHOWN_PIXELS = {"a typical pixel": 0.5, "a hard pixel": 0.99}


def scene_figure(name: str, observations: Trial, estimates: Mapping[str, Tensor]) -> Figure:
    """A column per method. The first holds the reference, and below it the observation with the fewest pixels."""
    reference, wavelengths = observations.reference, observations.wavelengths
    aspect = np.clip(reference.shape[1] / reference.shape[2], 0.5, 2)
    figure, axes = pictures.new_figure(3, 1 + len(estimates), (2.6, 2.2 * aspect + 0.4))
    figure.set_figwidth(max(figure.get_figwidth(), 8))
    figure.suptitle(name, parse_math=False)
    for panel, (title, image) in zip(axes[0], [("reference", reference), *estimates.items()], strict=True):
        pictures.show_composite(panel, title, image, wavelengths, like=reference)
    coarse = min(observations.images, key=lambda image: image[0].numel())
    alike = len(coarse) == len(reference)
    pictures.show_composite(axes[1, 0], "coarse input", coarse, *((wavelengths, reference) if alike else ()))
    errors = {f"error of {method}": pictures.pixel_rms(image - reference) for method, image in estimates.items()}
    pictures.show_maps(axes[1, 1:], errors, "RMS over bands")
    bottom = axes[2, 0].get_gridspec()[2, :].subgridspec(1, len(SHOWN_PIXELS))
    for panel in axes[2]:
        panel.remove()
    error = torch.stack(list(errors.values())).mean(0)
    for panel, (label, rank) in zip(bottom.subplots(), SHOWN_PIXELS.items(), strict=True):
        row, column = _pixel_at_rank(error, rank)
        pictures.plot_spectra(panel, {"reference": reference[:, row, column]}, wavelengths)
        panel.lines[0].set(color="black", linewidth=2)
        pictures.plot_spectra(panel, {method: x[:, row, column] for method, x in estimates.items()}, wavelengths)
        panel.set_title(f"{label}: row {row}, column {column}", fontsize="medium")
    pictures.add_legend(panel)
    return figure


def _pixel_at_rank(error: Tensor, rank: float) -> tuple[int, int]:
    valid = int(error.isfinite().sum())  # NaN sorts last
    return divmod(int(error.flatten().argsort()[int(rank * (valid - 1))]), error.shape[1])
