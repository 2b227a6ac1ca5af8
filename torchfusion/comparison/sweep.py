"""An ablation: one comparison for each of several protocols, and the scores against the swept value."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ..pictures import save_figure
from .entrants import name_methods
from .figure import sweep_figure
from .report import FileNames, check_folder, open_runs
from .results import HEADINGS, Comparison
from .runner import compare
from .tables import Table
from .trials import as_protocol


def sweep(
    scenes: Any,
    protocols: Mapping[Any, Any],
    methods: Any,
    *,
    output: str | Path | None = None,
    label: str = "Value",
    **options: Any,
) -> dict[Any, Comparison]:
    """Compare the methods on the same scenes under each of several protocols, with the same seed.

    Args:
        scenes: as for `compare`.
        protocols: {value: protocol}. A value is a number, such as a noise level, or a name.
        methods: as for `compare`.
        output: a folder. It gets a subfolder for each value's comparison, the table `sweep.csv` (also .md and
            .tex), and the plots `sweep.pdf` (also .png), even after Ctrl-C. TensorBoard gets the tags sweep/*, whose
            step is the value if all are whole numbers, and otherwise its position.
        label: what the values are, for the table's heading and the plots' axis.
        options: those of `compare`.

    Returns:
        Each value's comparison, by that value.

    Raises:
        ValueError: for an unknown protocol or method, before anything runs.

    Example:
        >>> from dataclasses import replace
        >>> from torchfusion import comparison, datasets
        >>> protocols = {snr: replace(comparison.PROTOCOLS["gaussian4"], snr=snr) for snr in (10, 40)}
        >>> found = sweep(datasets.indian_pines()[0][::20, :32, :32], protocols, ["bicubic"], label="SNR (dB)")
        >>> found[40].means["bicubic"]["rsnr"] > found[10].means["bicubic"]["rsnr"]
        True
    """
    if not isinstance(protocols, Mapping) or not protocols:
        raise ValueError("protocols must be a dict from each swept value to its protocol, and not empty")
    for protocol in protocols.values():
        as_protocol(protocol, options.get("mtf"))
    scenes, named = list(scenes) if isinstance(scenes, Iterator) else scenes, name_methods(methods)
    folder, folders = None if output is None else Path(output).expanduser(), FileNames()
    if folder:
        check_folder(folder, "sweep.*")
    found: dict[Any, Comparison] = {}
    try:
        for value, protocol in protocols.items():
            found[value] = compare(scenes, protocol, named, output=folder and folder / folders[str(value)], **options)
    finally:
        if folder and found:
            _write(folder, label, found, list(named))
    return found


def _write(folder: Path, label: str, found: Mapping[Any, Comparison], methods: list[str]) -> None:
    plain = (value.item() if getattr(value, "ndim", None) == 0 else value for value in found)  # NumPy's, or a tensor
    values = [value if isinstance(value, int | float) else str(value) for value in plain]
    means = [comparison.means for comparison in found.values()]
    keys = [key for key in HEADINGS if any(key in scores for each in means for scores in each.values())]
    rows = [[at, name, *map(x.get, keys)] for at, each in zip(values, means, strict=True) for name, x in each.items()]
    notes = [f"{label} {value}: {note}" for value, comparison in found.items() for note in comparison.summary().notes]
    Table([label, "Method", *(HEADINGS[key] for key in keys)], rows, notes).save(folder / "sweep")
    lines = {key: {name: [x.get(name, {}).get(key, math.nan) for x in means] for name in methods} for key in keys}
    if keys:
        save_figure(sweep_figure(label, values, {HEADINGS[key]: lines[key] for key in keys}), folder / "sweep")
    # TensorBoard's steps are whole numbers, so other values are counted from 1.
    whole = all(isinstance(value, int | float) and value % 1 == 0 for value in values)
    steps = list(map(int, values)) if whole else range(1, len(found) + 1)
    for method, writer in open_runs(folder, methods).items():
        with writer:
            for step, scores in sorted(zip(steps, means, strict=True), key=lambda pair: pair[0]):
                for key, score in scores.get(method, {}).items():
                    writer.add_scalar(f"sweep/{key}", score, step)
