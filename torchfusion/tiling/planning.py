"""From a request to a job: fit what holds for the whole scene, or take it from the run that is being resumed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from ..calibration.misfit import Misfit, fit_misfits, without_misfits
from ..checkpoint import digest
from ..context import numerics
from ..inputs import check_has_data, check_noise_variance
from ..methods.base import Method, Run
from ..model.fit import fit_spectral_model
from ..model.observations import Observations, observe
from ..monitoring import Monitor
from ..operators.chain import Chain
from ..randomness import choose_seed
from ..scene import Scene
from ..sensor_file import build_sensor, describe_sensor
from ..version import __version__
from .folder import Folder
from .job import Job, one_thread
from .layout import Layout, for_windows, lay_out
from .packing import pack, unpack
from .sample import Sample
from .survey import Survey, survey

Variances = Sequence[torch.Tensor | None]


@dataclass(frozen=True)
class Request:
    """All that decides the result of a tiled run."""

    scene: Scene
    method: Method[Any]
    seed: int | None
    noise_variance: Sequence[Any] | None
    refine: bool
    tile: int | None
    with_std: bool


def plan(request: Request, folder: Folder, monitor: Monitor) -> tuple[Job, Scene]:
    """The job, and the scene with all its sensors."""
    scene, method = request.scene, request.method
    if any(Chain.of(sensor).foreign for sensor in scene.known_sensors):
        raise ValueError("tiles need to know how far a sensor sees; build it from torchfusion's operators alone")
    bands_only = [torch.empty(image.source.shape[0], 0, 0, device="cpu") for image in scene.images]
    variances = check_noise_variance(request.noise_variance, bands_only)
    sample = Sample.plan(scene, method)
    identity = _settings(request, variances)
    folder.resume(identity, request.seed)  # changed settings are refused before the inputs are read
    found = survey(scene, sample.cell)
    identity["the inputs"] = found.digest
    stored = folder.resume(identity, request.seed)
    if stored is None:
        with one_thread(), numerics(torch.device("cpu")):
            stored = folder.begin({"identity": identity, **_fit(request, sample, found, variances, monitor)})
    scene = scene.with_sensors([build_sensor(sensor) for sensor in stored["sensors"]])
    job = Job(
        for_windows(scene),
        Layout(**stored["layout"]),
        method,
        unpack(stored["model"], method),
        unpack(stored["misfits"], method),
        stored["live"],
        variances,
        stored["seed"],
        request.with_std,
        folder,
        __version__,
    )
    return job, scene


def _fit(request: Request, sample: Sample, found: Survey, variances: Variances, monitor: Monitor) -> dict[str, Any]:
    seed, method = choose_seed(request.seed), request.method
    scene = request.scene
    if request.refine or None in scene.sensors:
        scene = scene.calibrated(sample.read(scene, found.coverage, blind=True), request.refine)
    if sample.is_whole:
        observations = _observed(scene.read(), scene, variances)
        misfits = fit_misfits(observations)
    else:
        misfits, noise = _fit_noise(scene, sample, found, variances)
        observations = _observed(sample.read(scene, found.coverage, blind=False), scene, noise)
    monitor.start(method, seed)
    return {
        "seed": seed,
        "sensors": [describe_sensor(sensor) for sensor in scene.sensors],
        "layout": asdict(lay_out(scene, method, request.tile)),
        "live": [observation.live for observation in observations],
        "misfits": pack(misfits),
        "model": pack(method.fit(without_misfits(observations, misfits), Run(seed, monitor.step))),
    }


def _fit_noise(
    scene: Scene, sample: Sample, found: Survey, given: Variances
) -> tuple[list[Misfit], Sequence[torch.Tensor]]:
    """From pixels as they are in the files: where the sample's windows fade into each other, noise averages out."""
    wider, coverage = sample.for_noise(scene, found.coverage)
    observations = _observed(wider.read(scene, coverage, blind=True), scene, given)
    misfits = fit_misfits(observations)
    return misfits, fit_spectral_model(without_misfits(observations, misfits)).noise_variance


def _observed(images: list[torch.Tensor], scene: Scene, variances: Variances) -> Observations:
    check_has_data(images)
    return observe(images, scene.known_sensors, variances)


def _settings(request: Request, variances: Variances) -> dict[str, str]:
    """By the names that a refusal uses."""
    modules = [value for value in vars(request.method).values() if isinstance(value, nn.Module)]
    return {
        "the sensors": digest([], request.scene.sensors, request.refine),
        "the noise variances": digest(variances, []),
        "the method": digest([], modules, re.sub(r" at 0x\w+", "", repr(request.method))),
        "the tile size": str(request.tile),
        "whether a standard deviation is wanted": str(request.with_std),
    }
