"""The loop of a comparison: every method is scored on the same observations of each scene."""

import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from ..core.tensors import whole_number
from ..metrics.conventions import Border
from ..monitoring import progress_bar
from ..operators.mtf import Mtf
from .entrants import name_methods, run_method
from .figure import FigureView
from .protocols import Protocol, Trial
from .report import Report
from .results import Comparison, Outcome
from .samples import Hints, Variables
from .scoring import Scoring
from .settings import add_scene, describe_run
from .trials import as_protocol, find_trials
from .wald import Wald


def compare(
    scenes: Any,
    protocol: str | Protocol | Wald | None,
    methods: Any,
    *,
    wavelengths: Any = None,
    seed: int = 0,
    blind: bool = False,
    output: str | Path | None = None,
    figures: int = 3,
    progress: bool | None = None,
    data_range: float | None = None,
    convention: str | None = None,
    border: Border = 0,
    mtf: Mtf = None,
    variables: Variables | None = None,
    band_axis: int | None = None,
    scale: float = 1,
    save_images: bool = False,
    figure_methods: Sequence[str] | None = None,
    figure_bands: Sequence[int] | None = None,
    figure_window: Sequence[int] | None = None,
) -> Comparison:
    """Fuse degraded reference scenes, or a test set's stored inputs, with each method, and score the results.

    An exception in one method or one scene is recorded in `.failures`, and the rest goes on.

    Args:
        scenes: a (bands, height, width) tensor or array, a batch, a file, a folder, a `Dataset`, a list of those, or a
            dict from names to scenes. With no protocol or Wald's, a test set: an HDF5 file, a folder of .mat samples,
            a folder per role, a `Dataset`, or a pair.
        protocol: a name in `PROTOCOLS` or `WALD_PROTOCOLS`, a `Protocol`, or None for the stored inputs as they are.
        methods: a list, or a dict from names to methods. Each is a name or settings that `fuse` takes, or a callable
            or module: `method(*images) -> image`, with a batch axis of 1. One that returns `(image, std)` or a
            `FusionResult` has its error bars scored too. One with a further parameter `sensors` is told them.
        wavelengths: in nm, for the scenes that carry none.
        seed: scene i, counted from 0, has the seed `seed + i`.
        blind: tell the methods no sensor, so that they estimate them.
        output: a folder for the tables, the settings, TensorBoard runs and figures. What was finished is written even
            if the run is interrupted.
        figures: how many scenes get a figure.
        progress: whether to show a progress bar. By default there is one on a terminal.
        data_range: as in `metrics.score`.
        convention: as in `metrics.score`.
        border: as in `metrics.score`.
        mtf: of a test set's coarse sensor: a satellite's name, a gain at Nyquist, or one per band.
        variables: which array of a sample is the "coarse", "sharp", "reference" or "enlarged" one, if that is unclear.
        band_axis: 0 if a sample's bands come first and 2 if last, if that is unclear.
        scale: what the data are divided by first, such as 2047 for a network that was trained on 0 to 1. `data_range`,
            the scores and the saved images are then in those units.
        save_images: keep each result as images/METHOD/NAME.tif under `output`.
        figure_methods: the methods that the figures show, in order.
        figure_bands: their red, green and blue band, counted from 0.
        figure_window: their close-up, as (row, column, height, width).

    Returns:
        The scores. Print it for a row per scene and method, or its `summary()` for a paper's table.

    Raises:
        ValueError: for an unknown protocol, method or option, or an unclear test set, before any method runs.

    Example:
        >>> import torch, torchfusion as tf
        >>> def mine(coarse, sharp):
        ...     return torch.nn.functional.interpolate(coarse, sharp.shape[-2:])
        >>> list(tf.compare(torch.rand(4, 16, 16), "gaussian4", [mine, "bicubic"]).means)
        ['mine', 'bicubic']
    """
    chosen, named = as_protocol(protocol, mtf), name_methods(methods)
    scoring = Scoring(data_range, convention, border, mtf)
    seed, figures = whole_number(seed, "seed", least=0), whole_number(figures, "figures", least=0)
    hints, view = Hints(variables or {}, band_axis), FigureView(figure_bands, figure_window)
    shown = [figure_methods] if isinstance(figure_methods, str) else list(figure_methods or named)
    if unknown := [name for name in shown if name not in named]:
        raise ValueError(f"figure_methods names {unknown[0]!r}; choose among the methods compared: {', '.join(named)}")
    if output is None and (save_images or figure_methods or view != FigureView()):
        raise ValueError("images and figures are kept in the output folder; add output= (-o)")
    found = find_trials(scenes, chosen, wavelengths, hints, mtf, scale)
    choices = {"scoring": scoring.describe(), "variables": dict(hints.variables), "band_axis": band_axis}
    comparison = Comparison([], describe_run(chosen, named, seed, bool(blind)) | choices | {"scale": float(scale)})
    report = None if output is None else Report(Path(output).expanduser(), named, figures, view, save_images)
    bar = progress_bar(progress, found, unit=" scenes", leave=False)
    try:
        for index, (scene, make_trial) in enumerate(bar):
            try:
                trial = make_trial(seed + index)
            except Exception as error:
                comparison.outcomes.extend([_failure(scene.name, name, error) for name in named])
                continue
            add_scene(comparison.settings, scene.name, scene.path, trial)
            if report and len(comparison.settings["scenes"]) == 1:
                report.add_labels(trial, comparison.settings)
            drawn = {}
            for name, method in named.items():
                bar.set_postfix_str(ascii(name))
                outcome, estimate = _attempt(scene.name, name, method, trial, scoring, blind)
                comparison.outcomes.append(outcome)
                if report and estimate is not None:
                    report.add_outcome(index + 1, outcome, trial, estimate)
                    if report.figures_left and name in shown:
                        drawn[name] = estimate
            if report and drawn:
                in_order = {name: drawn[name] for name in shown if name in drawn}
                report.add_pictures(index + 1, scene.name, trial, in_order)
    finally:
        bar.close()
        if report:
            report.close(comparison)
    return comparison


def _attempt(
    scene: str, name: str, method: Any, trial: Trial[Any], scoring: Scoring, blind: bool
) -> tuple[Outcome, Tensor | None]:
    try:
        entry = run_method(method, trial, blind)
        scores = {**scoring.scores(entry, trial), "seconds": entry.seconds}
        return Outcome(scene, name, scores, reliability=scoring.reliability(entry, trial)), entry.image
    except Exception as error:
        return _failure(scene, name, error), None


def _failure(scene: str, method: str, error: Exception) -> Outcome:
    summary = f"{type(error).__name__}: {' '.join(str(error).split())}"
    return Outcome(scene, method, error=summary, traceback="".join(traceback.format_exception(error)))
