"""The sampler's state on disk, so that a long run can stop and go on to the same result."""

from __future__ import annotations

import hashlib
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .inputs import Inputs
from .io.stored import StoredFormat
from .methods.base import Run, Step
from .randomness import choose_seed

FORMAT = StoredFormat("torchfusion checkpoint", 1)
SAVE_EVERY = 30.0  # seconds


class Checkpoint:
    """One file for one call of `fuse`: its seed, a digest of its inputs, and the state of each scene of the batch.

    With no `path`, nothing is kept.
    """

    def __init__(self, path: str | os.PathLike[str] | None, inputs: Inputs, seed: int | None) -> None:
        self.path, self.seed = None if path is None else Path(path), choose_seed(seed)
        self.scenes: dict[int, dict[str, Any]] = {}
        if self.path is None:
            return
        self.inputs = digest([*inputs.images, *inputs.noise_variance], inputs.sensors, inputs.refine, inputs.reconcile)
        if self.path.exists():
            stored = FORMAT.load(self.path, inputs.device)
            if stored["inputs"] != self.inputs or seed not in (None, stored["seed"]):
                raise ValueError(
                    f"the checkpoint {self.path} belongs to other images, sensors, noise variances or another seed; "
                    "pass those, or name another file"
                )
            self.seed, self.scenes = stored["seed"], stored["scenes"]

    @contextmanager
    def keeping(self, scene: int, report: Callable[[Step], None]) -> Iterator[Run]:
        """The run of one scene. Its state is saved at the first step, now and then, and however the run ends."""
        unsaved: list[Step] = []
        due = -math.inf

        def keep_and_report(step: Step) -> None:
            nonlocal due
            unsaved[:] = [step]
            if time.monotonic() > due:
                self._save(scene, step)
                unsaved.clear()
                due = time.monotonic() + SAVE_EVERY
            report(step)

        try:
            yield Run(self.seed, keep_and_report, self.scenes.get(scene))
        finally:
            for step in unsaved:
                self._save(scene, step)

    def _save(self, scene: int, step: Step) -> None:
        if self.path is None:
            return
        self.scenes[scene] = step.state()
        FORMAT.save(self.path, {"inputs": self.inputs, "seed": self.seed, "scenes": self.scenes})


def digest(tensors: Iterable[Tensor | None], sensors: Sequence[nn.Module | None], *more: object) -> str:
    """Changes with any value in the tensors or the sensors."""
    summary = hashlib.sha256(repr((list(sensors), more)).encode())
    weights = [value for sensor in sensors if sensor is not None for value in sensor.state_dict().values()]
    for tensor in (*tensors, *weights):
        summary.update(repr(None if tensor is None else (tuple(tensor.shape), tensor.dtype)).encode())
        if tensor is not None:
            summary.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return summary.hexdigest()
