"""The output folder of a comparison: tables, figures, images and one TensorBoard run per method."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from ..core.notices import warn
from ..io import check_outputs, write_image
from ..monitoring import log_hparams
from ..pictures import composite, save_figure
from ..storage.labels import run_labels
from .figure import FigureView, reliability_figure, scene_figure
from .protocols import Trial
from .results import Comparison, Outcome
from .scenes import unique_name
from .settings import SETTINGS_FILE

# Within the first 4 kB of every event file that a comparison or a sweep writes, and hardly of anyone else's.
OWN_TAGS = (b"scenes/seconds", b"settings/text_summary", b"sweep/seconds")


class Report:
    """All runs use the same tags, with the scene's number as the step, so TensorBoard overlays them."""

    def __init__(
        self, folder: Path, methods: Mapping[str, Any], figures: int, view: FigureView, save_images: bool
    ) -> None:
        check_folder(folder, "results.*", "summary.*", "reliability.*", "figure_*")
        self.folder, self.methods, self.figures_left, self.view = folder, methods, figures, view
        self.save_images, self.writers = save_images, open_runs(folder, methods)
        self.method_folders, self.scene_files = FileNames(), FileNames()

    def add_labels(self, trial: Trial[Any], settings: Mapping[str, Any]) -> None:
        """Each method's row in the HParams tab, with the sensors and the noise of this scene."""
        sensors = [None] * len(trial.sensors) if settings["blind"] else trial.assumed or trial.sensors
        snr = ", ".join(f"{np.mean(np.asarray(level)):.4g}" for level in trial.snr)
        run = {"protocol": settings["protocol"]["name"], "snr": snr, "seed": str(settings["seed"])}
        for name, writer in self.writers.items():
            log_hparams(writer, run_labels(self.methods[name], sensors) | run | {"method": name})

    def add_outcome(self, number: int, outcome: Outcome, trial: Trial[Any], estimate: Tensor) -> None:
        for key, value in outcome.scores.items():
            self.writers[outcome.method].add_scalar(f"scenes/{key}", value, number)
        if self.save_images:
            folder = self.folder / "images" / self.method_folders[outcome.method]
            write_image(folder / f"{self.scene_files[outcome.scene]}.tif", estimate, wavelengths=trial.wavelengths)

    def add_pictures(self, number: int, name: str, trial: Trial[Any], estimates: Mapping[str, Tensor]) -> None:
        self.figures_left -= 1
        view, like = self.view, trial.images[0] if trial.reference is None else trial.reference
        if not view.fits(*(shape := next(iter(estimates.values())).shape)):
            warn(f"the figure's bands or window lie outside {name}, of shape {tuple(shape)}; it gets the usual figure")
            view = FigureView()
        for method, estimate in estimates.items():
            preview = composite(estimate, trial.wavelengths, like, view.bands)
            self.writers[method].add_image("scenes/preview", preview, number)
        save_figure(scene_figure(name, trial, estimates, view), self.folder / f"figure_{_numbered(number, name)}")

    def close(self, comparison: Comparison) -> None:
        try:
            if (self.folder / SETTINGS_FILE).exists():  # then they are an earlier comparison's
                for suffix in ("png", "pdf"):
                    (self.folder / f"reliability.{suffix}").unlink(missing_ok=True)
            comparison.save(self.folder)
            if curves := comparison.reliability:
                save_figure(reliability_figure(curves), self.folder / "reliability")
            settings, means = comparison.settings, comparison.means
            shared = {key: settings[key] for key in ("protocol", "seed", "blind", "scoring", "versions")}
            for method, writer in self.writers.items():
                # Indented text is shown as it is, not as Markdown.
                writer.add_text("settings", "    " + json.dumps({method: settings["methods"][method], **shared}), 0)
                for key, value in means.get(method, {}).items():
                    writer.add_scalar(f"mean/{key}", value, 0)
        finally:
            for writer in self.writers.values():
                writer.close()


class FileNames(dict[str, str]):
    """For each name, one that is safe on any file system and differs from the others by more than its case."""

    def __missing__(self, name: str) -> str:
        safe = re.sub(r'[<>:"/\\|?*\x00-\x1f]|^\.|[. ]$', "_", name[:100]) or "_"
        copy = unique_name(safe.lower(), {taken.lower() for taken in self.values()}).removeprefix(safe.lower())
        return self.setdefault(name, safe + copy)


def check_folder(folder: Path, *patterns: str) -> None:
    """Refuse before the work what could not be written after it, such as a table that is open in a spreadsheet."""
    for file in (folder / SETTINGS_FILE, *(file for pattern in patterns for file in folder.glob(pattern))):
        if not file.is_dir():
            check_outputs([], [file])


def open_runs(folder: Path, methods: Iterable[str]) -> dict[str, Any]:
    """A writer per method. They replace an earlier comparison's event files; the user's own runs beside them stay."""
    from torch.utils.tensorboard import SummaryWriter

    for events in list(folder.glob("tensorboard/[0-9]*_*/events.out.tfevents.*")):
        with events.open("rb") as file:
            start = file.read(4096)
        if any(tag in start for tag in OWN_TAGS):
            events.unlink()
            if not any(events.parent.iterdir()):
                events.parent.rmdir()
    # purge_step tells a TensorBoard that is already open to drop their curves too.
    return {
        method: SummaryWriter(str(folder / "tensorboard" / _numbered(number, method)), purge_step=0)
        for number, method in enumerate(methods, 1)
    }


def _numbered(number: int, name: str) -> str:
    """Safe on any file system. The number keeps apart the names that differ only in what is dropped."""
    return f"{number}_" + re.sub(r"[^\w-]+", "_", name)[:50].strip("_")
