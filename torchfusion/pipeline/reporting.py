"""What files add to the record of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import nn

from ..report.assessment import Assessment, shift_from
from .scene import FileScene


def of_files(assessment: Assessment, scene: FileScene, sensors: Sequence[nn.Module]) -> Assessment:
    """`scene` is registered, and `sensors` are of all of it."""
    coarse, sensor = scene.images[scene.coarse], sensors[scene.coarse]
    stated = coarse.movable.warp if coarse.warp and coarse.movable and coarse.source is coarse.movable.source else None
    record = replace(
        assessment.record,
        names=[Path(image.source.name).name for image in scene.images],
        wavelengths=[image.source.wavelengths for image in scene.images],
        shift=None if stated is None else shift_from(stated, sensor, scene.shape[1:]),
    )
    return replace(assessment, record=record)
