"""Colour composites in plain torch, and the matplotlib panels that the demo, comparisons and experiments share.

Figures are made without pyplot: they need no display and leave no global state. Save one with `figure.savefig(path)`.
Titles and labels are drawn as plain text, never as mathtext.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .core.tensors import as_image, checked_wavelengths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RGB_NM = (650.0, 550.0, 470.0)
CLIPPED = 0.01  # the share of pixels that saturate at each end of a stretch
GAP = 3  # a step of this many typical band spacings is a gap in a spectrum (removed water bands), and is not bridged

Bands = Sequence[int] | None


def composite(
    image: ArrayLike, wavelengths: ArrayLike | None = None, like: ArrayLike | None = None, bands: Bands = None
) -> Tensor:
    """A (3, height, width) picture in 0..1 of a (bands, height, width) image. Nodata is black.

    Unless `bands` gives the red, green and blue one, it is in true colour where `wavelengths` (nm) allow, and otherwise
    later bands are redder. Each channel is stretched between its 1st and 99th percentiles, or those of `like`, so that
    pictures of one scene can be compared.
    """
    cube = as_image(image, "image").detach()
    model = cube if like is None else as_image(like, "like").detach().to(cube)
    if cube.ndim != 3 or model.ndim != 3 or len(cube) != len(model):
        shapes = f"image has shape {tuple(cube.shape)}" + ("" if like is None else f" and like {tuple(model.shape)}")
        raise ValueError(f"{shapes}; a composite needs (bands, height, width), with the same bands in `like`")
    channels = []
    for band in bands or _colour_bands(model, wavelengths):
        low, high = _limits(model[band])
        channels.append((cube[band] - low) / (high - low))
    return torch.stack(channels).nan_to_num(0).clamp(0, 1)


def pixel_rms(image: Tensor) -> Tensor:
    """The (height, width) root mean square over bands: of a difference for an error map, of `.std` for uncertainty."""
    return image.detach().square().nanmean(0).sqrt()


def new_figure(rows: int, columns: int, panel: tuple[float, float] = (2.6, 2.7)) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes. `panel` is the width and height of each, in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * panel[0], rows * panel[1]), dpi=110, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save_figure(figure: Figure, stem: Path) -> None:
    """Write `stem`.png and `stem`.pdf. The latter has every pixel, and the TrueType fonts that publishers ask for."""
    from matplotlib import rc_context

    figure.savefig(f"{stem}.png")
    figure.set_layout_engine("none")  # the layout is kept, which takes half the time
    with rc_context({"pdf.fonttype": 42}):
        figure.savefig(f"{stem}.pdf")


def show_composite(
    axes: Axes, title: str, image: Tensor, wavelengths: Any = None, like: Tensor | None = None, bands: Bands = None
) -> None:
    """Draw `composite(image, wavelengths, like, bands)`."""
    axes.imshow(composite(image, wavelengths, like, bands).permute(1, 2, 0).cpu().numpy(), interpolation="none")
    _finish_picture(axes, title)


def show_maps(
    axes: Sequence[Axes] | np.ndarray, maps: Mapping[str, Tensor], label: str = "", top: float | None = None
) -> None:
    """Draw titled (height, width) maps of magnitudes, one per axes, on one colour scale from 0 to `top`."""
    top = top or upper_limit(torch.cat([values.detach().cpu().flatten() for values in maps.values()]))
    for panel, (title, values) in zip(axes, maps.items(), strict=True):
        drawn = panel.imshow(values.detach().cpu().numpy(), "magma", vmin=0, vmax=top, interpolation="none")
        _finish_picture(panel, title)
    panel.figure.colorbar(drawn, cax=panel.inset_axes((1.04, 0, 0.05, 1)), label=label, extend="max")


def upper_limit(values: Tensor) -> float:
    """Where a colour scale for these magnitudes ends: their 99th percentile."""
    return _limits(values)[1]


def plot_spectra(axes: Axes, spectra: Mapping[str, Tensor], wavelengths: ArrayLike | None = None) -> None:
    """Draw one labelled line per (bands,) tensor, against wavelength or else band number."""
    for name, spectrum in spectra.items():
        values = spectrum.detach().cpu().numpy()
        centres = checked_wavelengths(wavelengths, len(values))
        positions = np.arange(1.0, len(values) + 1) if centres is None else centres.numpy()
        order = positions.argsort()
        steps = np.diff(positions[order])
        gaps = np.flatnonzero(steps > GAP * np.median(steps if len(steps) else positions)) + 1
        x, y = (np.insert(line[order], gaps, np.nan) for line in (positions, values))
        axes.plot(x, y, ".-", label=name, linewidth=1, markersize=2)
    axes.set_xlabel("band" if wavelengths is None else "wavelength (nm)")


def add_legend(axes: Axes, beside: bool = False) -> None:
    """A legend of the axes' lines that keeps each label as it is, leading underscores and dollar signs included."""
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if beside else {}
    legend = axes.legend(lines, ["-"] * len(lines), fontsize="small", frameon=False, **place)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def hide(axes: Iterable[Axes]) -> None:
    """Blank the cells of a grid that hold nothing."""
    for panel in axes:
        panel.set_axis_off()


def _finish_picture(axes: Axes, title: str) -> None:
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.set_axis_off()


def _colour_bands(image: Tensor, wavelengths: ArrayLike | None) -> list[int]:
    """The red, green and blue bands, among those that show something."""
    varies = image.nan_to_num(-torch.inf).amax((1, 2)) > image.nan_to_num(torch.inf).amin((1, 2))
    valid = varies.nonzero().flatten().tolist() or list(range(len(image)))
    if (centres := checked_wavelengths(wavelengths, len(image))) is not None:
        nearest = [valid[(centres[valid] - colour).abs().argmin()] for colour in RGB_NM]
        if len(set(nearest)) == 3:
            return nearest
    return [valid[int(place * len(valid))] for place in (0.7, 0.4, 0.1)]  # three or four bands give 2, 1, 0


def _limits(values: Tensor) -> tuple[float, float]:
    """Robust (low, high) with low < high. Flat values land in the middle."""
    values = values[values.isfinite()]
    if not len(values):
        return 0.0, 1.0
    for skipped in (int(CLIPPED * len(values)), 0):
        low, high = (float(values.kthvalue(rank).values) for rank in (1 + skipped, len(values) - skipped))
        if low < high:
            return low, high
    margin = abs(low) or 1.0
    return low - margin, high + margin
