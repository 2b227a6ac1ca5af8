"""The sampler's state on disk, so that a long run can stop and go on to the same result."""

import math
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core.notices import warn
from ..core.randomness import choose_seed
from ..core.tags import pack, unpack
from ..inputs import Inputs
from ..methods.base import Run, Step
from ..observations.images import Observations
from . import old_formats
from .container import StoredFormat, name_aside
from .fingerprint import fingerprint

FORMAT = StoredFormat("torchfusion checkpoint", 3)
SAVE_EVERY = 30.0  # seconds


class Checkpoint:
    """One file for one call of `fuse`: its seed, a digest of its inputs, and the state of each scene of the batch.

    With no `path`, nothing is kept.
    """

    recognise = True  # as `Acquisition`'s
    _is_set_aside = False

    def __init__(self, path: str | os.PathLike[str] | None, inputs: Inputs, seed: int | None) -> None:
        self.path, self.seed = None if path is None else Path(path), choose_seed(seed)
        self.scenes: dict[int, dict[str, Any]] = {}
        if self.path is None:
            return
        first = inputs.acquisitions[0]
        self.digest = fingerprint(
            inputs.images, inputs.noise_variance, inputs.sensors, first.refine, first.reconcile, first.grids
        )
        if inputs.per_scene:
            self.digest = fingerprint(self.digest, [each.reconcile for each in inputs.acquisitions])
        if not self.path.exists():
            return
        stored = old_formats.checkpoint(FORMAT.load(self.path, inputs.device), inputs, self.digest)
        if seed not in (None, stored["seed"]) or stored["inputs"] != self.digest:
            raise ValueError(
                f"the checkpoint {self.path} belongs to other images, sensors, noise variances or another seed; "
                f"pass those, or name another file{stored['hint']}"
            )
        self.seed, self.scenes, self.recognise = stored["seed"], stored["scenes"], stored["recognise"]
        if stored["corrected"]:
            self.scenes = {}
            self._set_aside()

    @contextmanager
    def keeping(self, scene: int, report: Callable[[Step], None], observations: Observations) -> Iterator[Run]:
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

        stored = self.scenes.get(scene)
        if stored and not old_formats.began_alike(stored, observations):
            self._set_aside()
            stored = None
        try:
            yield Run(self.seed, keep_and_report, stored and stored | {"fitted": unpack(stored["fitted"])})
        finally:
            for step in unsaved:
                self._save(scene, step)

    def _set_aside(self) -> None:
        assert self.path is not None
        if not self._is_set_aside:
            kept = name_aside(self.path)
            shutil.copy2(self.path, kept)
            warn(
                f"the chain in {self.path} was drawn under a model that has since been corrected; "
                f"it is kept as {kept}, and the sampler starts afresh"
            )
        self._is_set_aside = True

    def _save(self, scene: int, step: Step) -> None:
        if self.path is None:
            return
        state = step.state()
        self.scenes[scene] = state | {"fitted": pack(state.get("fitted"))}  # the one entry that may hold dataclasses
        contents = {"inputs": self.digest, "seed": self.seed, "recognise": self.recognise, "scenes": self.scenes}
        FORMAT.save(self.path, contents)
