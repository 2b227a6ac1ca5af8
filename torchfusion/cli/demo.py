"""Degrade the bundled AVIRIS scene as the paper does, fuse it, and score the result.

The fused image, its standard deviation, a picture and the TensorBoard events go to a new folder.
"""

from __future__ import annotations

import argparse
import shlex
import time
from pathlib import Path

from .. import metrics
from ..comparison import Table
from ..comparison.protocols import PROTOCOLS, Trial
from ..datasets import indian_pines
from ..fusion import fuse
from ..io import write_image
from ..methods import METHODS
from ..pictures import hide, new_figure, pixel_rms, show_composite, show_maps
from ..result import FusionInterrupted, FusionResult

LOGS = Path("train_free_runs", "logs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--method", choices=[name for name in METHODS if name != "aihs"], default="hmc")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-o", "--output", type=Path, help=f"the folder (default: a new one under {LOGS})")


def run(arguments: argparse.Namespace) -> None:
    folder = arguments.output or LOGS / time.strftime(f"demo_{arguments.method}_%Y%m%d_%H%M%S")
    trial = PROTOCOLS["paper"].observe(*indian_pines(), seed=arguments.seed)
    shapes = " and ".join("x".join(map(str, image.shape)) for image in trial.images)
    print(
        f"Indian Pines (AVIRIS): fusing {shapes} with {arguments.method}. To watch:\n{_tensorboard(folder)}\n",
        flush=True,
    )
    try:
        result = fuse(
            trial.images,
            trial.sensors,
            method=arguments.method,
            seed=arguments.seed,
            reference=trial.reference,
            log_dir=folder,
        )
    except FusionInterrupted as interruption:
        _report(interruption.result, trial, arguments.method, folder)
        raise KeyboardInterrupt(f"{folder} holds what was sampled so far") from None
    _report(result, trial, arguments.method, folder)


def _report(result: FusionResult, trial: Trial, method: str, folder: Path) -> None:
    images = {"bicubic": fuse(trial.images, trial.sensors, method="bicubic").image, method: result.image}
    scores = {name: metrics.score(image, trial.reference, PROTOCOLS["paper"].ratio) for name, image in images.items()}
    write_image(folder / "fused.tif", result.image, wavelengths=trial.wavelengths)
    if result.std is not None:
        write_image(folder / "std.tif", result.std, wavelengths=trial.wavelengths)
    _draw(result, trial, method, folder / "demo.png")
    print(Table(["method", *map(str.upper, scores[method])], [[name, *row.values()] for name, row in scores.items()]))
    print(f"\nThe fused image and a picture are in {folder}. To see the run:\n{_tensorboard(folder)}")


def _draw(result: FusionResult, trial: Trial, method: str, path: Path) -> None:
    (coarse, sharp), reference, wavelengths = trial.images, trial.reference, trial.wavelengths
    figure, axes = new_figure(2, 3)
    show_composite(axes[0, 0], f"coarse input, {len(coarse)} bands", coarse, wavelengths, reference)
    show_composite(axes[0, 1], f"sharp input, {len(sharp)} bands", sharp[:3])
    show_composite(axes[0, 2], f"fused by {method}, {len(reference)} bands", result.image, wavelengths, reference)
    show_composite(axes[1, 0], "reference", reference, wavelengths)
    maps = {"actual error": pixel_rms(result.image - reference)}
    if result.std is not None:
        maps["predicted error (std)"] = pixel_rms(result.std)
    show_maps(axes[1, 1 : 1 + len(maps)], maps, "RMS over bands")
    hide(axes[1, 1 + len(maps) :])
    figure.savefig(path)


def _tensorboard(folder: Path) -> str:
    return f"tensorboard --logdir {shlex.quote(str(folder))}"
