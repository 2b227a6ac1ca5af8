"""The output folder of a comparison: tables, figures and one TensorBoard run per method."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from torch import Tensor

from ..pictures import composite
from .figure import scene_figure
from .protocols import Trial
from .results import Comparison, Outcome


class Report:
    """All runs use the same tags, with the scene's number as the step, so TensorBoard overlays them."""

    def __init__(self, folder: Path, methods: Iterable[str], figures: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.folder, self.figures_left = folder, figures
        # purge_step hides the curves of an earlier comparison in the same folder.
        self.writers = {
            method: SummaryWriter(str(folder / "tensorboard" / _file_name(number, method)), purge_step=0)
            for number, method in enumerate(methods, 1)
        }

    def add_outcome(self, number: int, outcome: Outcome) -> None:
        for key, value in outcome.scores.items():
            self.writers[outcome.method].add_scalar(f"scenes/{key}", value, number)

    def add_pictures(self, number: int, name: str, seen: Trial, estimates: Mapping[str, Tensor]) -> None:
        if not estimates:
            return
        self.figures_left -= 1
        for method, estimate in estimates.items():
            preview = composite(estimate, seen.wavelengths, like=seen.reference)
            self.writers[method].add_image("scenes/preview", preview, number)
        scene_figure(name, seen, estimates).savefig(self.folder / f"figure_{_file_name(number, name)}.png")

    def close(self, comparison: Comparison) -> None:
        try:
            comparison.save(self.folder)
            for method, means in comparison.means.items():
                for key, value in means.items():
                    self.writers[method].add_scalar(f"mean/{key}", value, 0)
            for method, writer in self.writers.items():
                shared = {key: comparison.settings[key] for key in ("protocol", "seed", "blind", "versions")}
                # Indented text is shown as it is, not as Markdown.
                writer.add_text(
                    "settings", "    " + json.dumps({method: comparison.settings["methods"][method], **shared}), 0
                )
        finally:
            for writer in self.writers.values():
                writer.close()


def _file_name(number: int, name: str) -> str:
    """Safe on any file system. The number keeps apart the names that differ only in what is dropped."""
    return f"{number}_" + re.sub(r"[^\w-]+", "_", name)[:50].strip("_")
