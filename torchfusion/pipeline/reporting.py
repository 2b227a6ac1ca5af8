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
    shift = None
    if coarse.warp and coarse.movable and coarse.warp.size == coarse.movable.warp.size:
        shift = shift_from(coarse.movable.warp, sensor, scene.shape[1:])
    record = replace(
        assessment.record,
        names=[Path(image.source.name).name for image in scene.images],
        wavelengths=[image.source.wavelengths for image in scene.images],
        shift=shift,
    )
    return replace(assessment, record=record)
