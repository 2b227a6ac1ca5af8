"""What a comparison found, and its tables."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .settings import SETTINGS_FILE
from .tables import Cell, Table

HEADINGS = {
    "rsnr": "RSNR (dB)",
    "sam": "SAM (deg)",
    "uiqi": "UIQI",
    "ergas": "ERGAS",
    "dd": "DD",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "q2n": "Q2n",
    "seconds": "Time (s)",
}


@dataclass(frozen=True)
class Outcome:
    """One method on one scene: the keys of `metrics.score` and "seconds", or else why it failed."""

    scene: str
    method: str
    scores: dict[str, float] = field(default_factory=dict)
    error: str | None = None
    traceback: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Comparison:
    """Every outcome, and the settings that repeat the run. Print it for the table."""

    outcomes: list[Outcome]
    settings: dict[str, Any] = field(repr=False)

    def __str__(self) -> str:
        return str(self.table())

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.error is not None]

    @property
    def shared_scenes(self) -> list[str]:
        """The scenes that every method finished, not counting the methods that finished none."""
        finished: dict[str, set[str]] = {}
        for outcome in self.outcomes:
            if outcome.error is None:
                finished.setdefault(outcome.scene, set()).add(outcome.method)
        methods = set().union(*finished.values())
        return [scene for scene, done in finished.items() if done == methods]

    @property
    def means(self) -> dict[str, dict[str, float]]:
        """{method: {metric: mean}}, all over `shared_scenes`, so that failing on a hard scene is no advantage."""
        shared = set(self.shared_scenes)
        means: dict[str, dict[str, float]] = {}
        for outcome in self.outcomes:
            if outcome.error is None and outcome.scene in shared:
                totals = means.setdefault(outcome.method, dict.fromkeys(outcome.scores, 0.0))
                for key, value in outcome.scores.items():
                    totals[key] += value / len(shared)
        return means

    def table(self) -> Table:
        """A row per scene and method, then the means if there are several scenes. Failures are empty, with a note."""
        rows = [_row(outcome.scene, outcome.method, outcome.scores) for outcome in self.outcomes]
        notes = [f"{outcome.method} failed on {outcome.scene}: {outcome.error}" for outcome in self.failures]
        scenes, shared = len({outcome.scene for outcome in self.outcomes}), len(self.shared_scenes)
        if scenes > 1:
            rows += [_row(f"mean of {shared}", method, scores) for method, scores in self.means.items()]
            if shared < scenes:
                notes.append(
                    f"Means cover {shared} of {scenes} scenes: those that all the methods with a mean finished."
                )
        return Table(["Scene", "Method", *HEADINGS.values()], rows, notes)

    def save(self, folder: str | Path) -> None:
        """Write results.csv, results.md, results.tex and settings.json, which also lists the failures."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        self.table().save(folder / "results")
        failures = [{"scene": x.scene, "method": x.method, "traceback": x.traceback} for x in self.failures]
        record = json.dumps({**self.settings, "failures": failures}, indent=1)
        (folder / SETTINGS_FILE).write_text(record + "\n", encoding="utf-8")


def _row(scene: str, method: str, scores: dict[str, float]) -> list[Cell]:
    return [scene, method, *(scores.get(key) for key in HEADINGS)]
