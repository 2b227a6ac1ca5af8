"""How a comparison scores what a method returned."""

from dataclasses import dataclass
from typing import Any

from .. import metrics
from ..metrics.conventions import Border, checked_convention, cut_border, margins
from ..metrics.full_reference import check_data_range
from ..operators.mtf import Mtf, nyquist_gains
from .entrants import Entry
from .protocols import Trial

RELIABILITY_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)


@dataclass(frozen=True)
class Scoring:
    """The options of `metrics.score` and `metrics.score_without_reference`, checked before any method runs."""

    data_range: float | None = None
    convention: str | None = None
    border: Border = 0
    mtf: Mtf = None

    def __post_init__(self) -> None:
        check_data_range(self.data_range)
        checked_convention(self.convention)
        margins(self.border)
        nyquist_gains(self.mtf)

    def scores(self, entry: Entry, trial: Trial[Any]) -> dict[str, float]:
        options: dict[str, Any] = {"convention": self.convention, "border": self.border}
        if trial.reference is None:
            return metrics.score_without_reference(entry.image, *trial.images, mtf=self.mtf, **options)
        options |= {"data_range": self.data_range, "extended": True, "interval": entry.intervals}
        return metrics.score(entry.image, trial.reference, trial.ratio, **options)

    def reliability(self, entry: Entry, trial: Trial[Any]) -> dict[float, float]:
        """{level: coverage}; empty with no error bars or no reference."""
        if trial.reference is None or entry.intervals is None:
            return {}
        reference, found = cut_border(trial.reference, self.border), {}
        for level in RELIABILITY_LEVELS:
            low, high = (cut_border(bound, self.border) for bound in entry.intervals(level))
            found[level] = float(metrics.coverage((low, high), reference))
        return found

    def describe(self) -> dict[str, Any]:
        return {
            "data_range": self.data_range and float(self.data_range),
            "convention": self.convention,
            "border": list(margins(self.border)),
            "mtf_gains": None if self.mtf is None else nyquist_gains(self.mtf),
        }
