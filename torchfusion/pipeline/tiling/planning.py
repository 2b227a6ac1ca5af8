"""From a request to a job: fit what holds for the whole scene, or take it from the run that is being resumed."""

from dataclasses import asdict, replace

from torch import Tensor

from ...calibration.acquisition import Acquisition
from ...calibration.layers import with_warp
from ...core.context import numerics
from ...core.randomness import choose_seed
from ...core.tags import State, pack
from ...estimation.spectral_model import fit_spectral_model
from ...inputs import check_has_data
from ...methods.base import Run
from ...monitoring import Monitor
from ...observations.images import Observations
from ...operators.chain import Chain
from ...operators.psf import CPU
from ...storage import old_formats
from ...storage.fingerprint import fingerprint
from ...storage.sensor_file import build_sensor, describe_sensor
from ...version import __version__
from ..scene import FileScene, Request
from .folder import Folder
from .job import Job, one_thread
from .layout import Layout, lay_out
from .sample import SceneSample
from .survey import survey


def plan(request: Request, folder: Folder, monitor: Monitor) -> Job:
    scene, method, version = request.scene, request.method, folder.version
    if not all(Chain.known(sensor) for sensor in scene.sensors if sensor is not None):
        raise ValueError("tiles need to know how far a sensor sees; build it from torchfusion's operators alone")
    sample, identity = SceneSample.plan(scene, method), _identity(request)
    former = old_formats.tiled_identity(version, scene.sensors, request.refine, request.noise_variance, method)
    folder.resume(identity, former, request.seed)  # changed settings are refused before the inputs are read
    coverage, digest = survey(scene, sample.cell)
    if old_formats.pixels_count(version, scene.files):
        identity["the inputs"] = digest
    found = folder.resume(identity, former, request.seed)
    found = found or folder.begin({"identity": identity, **_fit(request, sample, coverage, monitor, register=True)})
    scene = scene.with_sensors([build_sensor(sensor) for sensor in found["sensors"]])
    request = replace(request, scene=scene, seed=found["seed"], refine=False)
    stored = old_formats.tiled_run(found, folder.path) or _fit(request, sample, coverage, monitor, register=False)
    return Job(request, folder, Layout(**found["layout"]), stored, __version__)


@one_thread()
@numerics(CPU)
def _fit(request: Request, sample: SceneSample, coverage: Tensor, monitor: Monitor, register: bool) -> State:
    seed, method = choose_seed(request.seed), request.method
    scene = request.scene.registered() if register else request.scene
    acquisition = replace(request, scene=scene).acquisition([image.stated_grid for image in scene.images])
    monitor.start(method, seed, acquisition)
    observe = _observe_window if scene.is_warped else _observe_mosaic
    scene, acquisition, observations = observe(scene, acquisition.for_method(method.reconciles), sample, coverage)
    return {
        "seed": seed,
        "sensors": [describe_sensor(sensor) for sensor in scene.sensors],
        "layout": asdict(lay_out(scene, method, request.tile)),
        "valid_bands": observations.without_own_channels([item.valid_bands for item in observations]),
        "noise_variance": list(fit_spectral_model(observations).noise_variance) if request.all_bands else None,
        "pair": pack(acquisition.pair),
        "model": pack(method.fit(observations, Run(seed, monitor.step)), method),
    }


def _observe_mosaic(
    scene: FileScene, acquisition: Acquisition, sample: SceneSample, coverage: Tensor
) -> tuple[FileScene, Acquisition, Observations]:
    if acquisition.blind:
        acquisition = acquisition.calibrated(sample.read(scene, coverage, blind=True))
        scene = scene.with_sensors(acquisition.sensors)
    if not sample.is_whole:
        # The noise is fitted to pixels as they are in the files: where windows fade into each other, it averages out.
        wider, pooled = sample.for_noise(scene, coverage)
        acquisition, observations = acquisition.prepare(wider.read(scene, pooled, blind=True))
        noise_variance = observations.without_own_channels(fit_spectral_model(observations).noise_variance)
        acquisition = replace(acquisition, noise_variance=noise_variance)
    return scene, *acquisition.prepare(sample.read(scene, coverage, blind=False))


def _observe_window(
    scene: FileScene, acquisition: Acquisition, sample: SceneSample, coverage: Tensor
) -> tuple[FileScene, Acquisition, Observations]:
    window = sample.one_window(scene, coverage)
    check_has_data((images := scene.read(*window))[: len(scene.images)])
    local = replace(acquisition, sensors=scene.sensors_in(*window), grids=scene.grids_in(*window))
    acquisition, observations = local.prepare(images)
    pairs = zip(acquisition.known_sensors, scene.images, strict=True)
    return scene.with_sensors([with_warp(sensor, image.warp) for sensor, image in pairs]), acquisition, observations


def _identity(request: Request) -> dict[str, str]:
    """By the names that a refusal uses."""
    identity = {
        "the sensors": fingerprint(request.scene.sensors, request.refine),
        "the noise variances": fingerprint(request.noise_variance),
        "the method": fingerprint(request.method),
        "the tile size": str(request.tile),
        "whether a standard deviation is wanted": str(request.with_std),
    }
    return identity | {"which bands are wanted": "all"} if request.all_bands else identity
