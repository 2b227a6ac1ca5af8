"""The front door: `fuse`, and the same as a module."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn

from .core.context import uncompiled
from .core.devices import with_float64, working_device
from .core.tensors import whole_number
from .inputs import check_inputs, check_sensors, is_per_scene
from .methods import resolve_method
from .methods.base import Method
from .monitoring import Monitor, open_writer, scene_labels
from .report.page import log_page
from .result import FusionInterrupted, FusionResult
from .scenes import fuse_inputs
from .storage import old_formats

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

Sensors = Sequence[nn.Module | None] | Sequence[Sequence[nn.Module | None]]  # for each image, or so for each scene


@uncompiled
def fuse(
    images: Sequence[Any],
    sensors: Sensors | None = None,
    *,
    method: str | Method[Any] = "hmc",
    seed: int | None = None,
    noise_variance: Sequence[Any] | None = None,
    refine: bool = False,
    reconcile: bool | None = None,
    all_bands: bool = False,
    guess: Any = None,
    reference: Any = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: SummaryWriter | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    name: str | Sequence[str] | None = None,
    global_step: int | None = None,
) -> FusionResult:
    """Fuse images of one scene into one with the bands of the coarse image and the pixels of the sharpest.

    The coarse image is the one with most bands among those that are coarser than the finest, even if the sharp one has
    more. Given sensors overrule that. With three or more images, a warning names any coarse one that is left out.

    Args:
        images: two or more (bands, height, width) tensors, arrays or xarrays, in any order, with NaN for nodata.
            With a leading batch axis, each scene is fused as it would be alone.
        sensors: for each image, the linear module that makes it from the scene. None, for one or for all, estimates it.
            Given ones must relate the images' units; a gross mismatch gets a warning. A batch may have one such list
            for each scene, as in `result.sensors`. An `nn.Sequential` of our operators with no forward hooks is
            quickest, and so is a module of your own that is a strided convolution or a mix of bands, and needs no
            gradient. Any other is applied to a (1, bands, height, width) scene and transposed by autograd. It must be
            linear, which is tested, and have a whole-number ratio, and the largest image must be on the scene's grid.
        method: "hmc", "adaptive", "closed_form", "paper", a baseline's name, or settings such as `HMC(draws=500)`.
        seed: fixes every random draw, and leaves the global generators alone. Without one, `torch.manual_seed` decides.
        noise_variance: for each image a number or one per band, in the image's units squared, or None to estimate it.
            Less than 1e-6 of a band's variance is raised to that.
        refine: take the given responses and blurs as roughly right, and correct them from the images.
        reconcile: allow for model discrepancy: sharp bands that are no mix of the coarse ones, misregistration and
            clouds. By default it is on if a sensor is estimated, is refined, or has a `BandGain`. With False
            and given sensors, not even the blur is checked. It needs a sharp image on the scene's grid, and sensors
            made of our operators. The baselines ignore it.
        all_bands: return the bands of every image, in the order given. Each coarser image is sharpened in turn by the
            finest ones, whose own bands are returned as they are.
        guess: another method's fused image, such as a network's. "adaptive" and "closed_form" weigh it against theirs.
            It has the result's shape and units, and no say where it is NaN. Other methods refuse it, as does
            `all_bands`.
        reference: the true scene, shaped as the result. It is used only to log the quality.
        log_dir: a folder for TensorBoard's events, and for the report.
        writer: your own `SummaryWriter`, in place of `log_dir`. It is flushed and left open. Calls that share one go
            on from each other's steps.
        progress: whether to show a progress bar. By default there is one on a terminal.
        checkpoint: a file in which a sampler saves its state as it goes. If it exists, the run resumes from it.
        name: ends each tag, as in quality/rsnr/NAME. A batch may have one for each scene. With one for all, later
            scenes get quality/rsnr/scene_N/NAME.
        global_step: log only the final RSNR, SAM, acceptance rate, step size and preview, at this step of your axis.

    Returns:
        The result, whose `image` is (coarse bands, sharp height, sharp width), in the coarse image's units.
        With "closed_form", first derivatives reach the images, the sensors and the noise variances.

    Raises:
        ValueError: if the images, sensors and options do not fit each other, or the scene does not fit in memory.
        FusionInterrupted: on Ctrl-C, with what had been found by then.

    Example:
        >>> import torch, torchfusion as tf
        >>> scene = tf.datasets.indian_pines()[0][::25, :16, :16]
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 8), 1 / 8))]
        >>> coarse, sharp = tf.simulate(scene, sensors, snr=35, seed=0)
        >>> tf.fuse([coarse, sharp], sensors, method="closed_form")
        FusionResult(image=(8, 16, 16), dtype=torch.float32)
    """
    settings = _with_prior_on_device(resolve_method(method), images)
    differentiable = settings.differentiable and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
        working, variances, guess = with_float64([sensors, noise_variance, guess])
        inputs = check_inputs(with_float64(images), working, variances, guess, refine, reconcile, all_bands)
    if guess is not None:
        settings.check_guess(all_bands)
    labels = scene_labels(name, len(inputs))
    step = None if global_step is None else whole_number(global_step, "global_step", least=0)
    with open_writer(log_dir, writer, settings.resumable and step is None) as events:
        monitors = [Monitor(events, progress, *label, step) for label in labels]
        try:
            result = fuse_inputs(inputs, settings, seed, checkpoint, monitors, reference)
        except FusionInterrupted as interruption:
            _hand_back(interruption.result, images, sensors, working)
            raise
        if events is not None and log_dir is not None and step is None:  # a page takes too long for a caller's loop
            for scene, label in enumerate(labels):
                log_page(events, result._assess(scene, with_std=True), *label)
    _hand_back(result, images, sensors, working)
    return result


def _with_prior_on_device(settings: Method[Any], images: Any) -> Method[Any]:
    """A function cannot be copied to the CPU as a module is, so the scene goes to it."""
    prior = getattr(settings, "extra_prior", None)
    first = images[0] if isinstance(images, Sequence) and images else None
    if prior is None or isinstance(prior, nn.Module) or not isinstance(first, Tensor):
        return settings
    if working_device(first.device) == first.device:
        return settings
    return replace(cast(Any, settings), extra_prior=lambda scene: prior(scene.to(first.device)).cpu())


def _hand_back(result: FusionResult, images: Sequence[Any], sensors: Any, working: Any) -> None:
    """Undo `with_float64`: the result goes to the images' device, with the caller's sensors, not their copies."""
    for device in {image.device for image in images if isinstance(image, Tensor)}:
        if working_device(device) != device:
            with torch.inference_mode(False), torch.enable_grad():
                result._move_to(device)

    def flat(lists: Any) -> list[Any]:
        return [sensor for own in lists for sensor in own] if is_per_scene(lists) else list(lists or ())

    originals = dict(zip(flat(working), flat(sensors), strict=True))
    for own in result.sensors if is_per_scene(result.sensors) else [result.sensors]:
        own[:] = [originals.get(sensor, sensor) for sensor in own]


class Fusion(nn.Module):
    """`fuse` as a module: `Fusion(sensors, "closed_form")(coarse, sharp)` is the fused image.

    The sensors are submodules, so they follow `.to()`, show in `state_dict` and, if learnable, train. So does a noise
    variance that is an `nn.Parameter`. Only "closed_form" passes gradients, and it refuses a second derivative.

    It pickles, and gives the same result under `no_grad`, `inference_mode` and autocast, in DataLoader workers and in
    Lightning. An `extra_prior` that is a module is a submodule too.

    It fuses one scene after another. Its steps depend on the data, so it is a graph break for `torch.compile`, and
    has no `torch.export`, `torch.jit`, `torch.vmap` or `torch.func`. `FusionLayer` and `DataConsistency` have none of
    these limits.

    The fits need float64. On a device without it, such as `mps`, the work is done on the CPU, and results and gradients
    come back; that is tested on a simulated device only. Under `torch.use_deterministic_algorithms(True)` it calls
    nothing that PyTorch lists as refused on CUDA, except in a gradient through nodata or `Resize`.

    Args:
        sensors: for each image, its linear module, or None to estimate it.
        method: a name or settings, as for `fuse`.
        seed: as for `fuse`.
        noise_variance: as for `fuse`.
        refine: as for `fuse`.
        reconcile: as for `fuse`.
        all_bands: as for `fuse`.

    Raises:
        ValueError: if the method is unknown, or a sensor is no module.

    Example:
        >>> import torch, torchfusion as tf
        >>> scene = tf.datasets.indian_pines()[0][::25, :16, :16]
        >>> response = tf.SpectralResponse(torch.full((1, 8), 1 / 8), learnable=True)
        >>> module = tf.Fusion([tf.Decimate(2), response], "closed_form")
        >>> fused = module(*tf.simulate(scene, module.sensors, snr=35, seed=0))
        >>> (fused - scene).square().mean().backward()
        >>> response.matrix.grad.shape
        torch.Size([1, 8])
    """

    def __init__(
        self,
        sensors: Sensors | None = None,
        method: str | Method[Any] = "hmc",
        *,
        seed: int | None = None,
        noise_variance: Sequence[Any] | None = None,
        refine: bool = False,
        reconcile: bool | None = None,
        all_bands: bool = False,
    ) -> None:
        super().__init__()
        self.method = resolve_method(method)
        self._options = {"seed": seed, "noise_variance": noise_variance, "refine": refine, "reconcile": reconcile}
        self._options["all_bands"] = all_bands
        if learnt := {str(i): it for i, it in enumerate(_entries(noise_variance)) if isinstance(it, nn.Parameter)}:
            self.noise_variance = nn.ParameterDict(learnt)
        self.sensors = None if sensors is None else _registered(sensors)
        # Registered, a network prior follows the module too.
        self.extra_prior = getattr(self.method, "extra_prior", None)

    def forward(self, *images: Any, guess: Any = None) -> Tensor:
        """Fuse the images.

        Args:
            *images: (bands, height, width) or a batch, in their sensors' order: one by one, or as a list.
            guess: as for `fuse`.

        Returns:
            The fused image: the coarse image's bands and units, on the sharp image's grid.

        Raises:
            ValueError: as for `fuse`.
        """
        return self.fuse(*images, guess=guess).image

    @uncompiled
    def fuse(self, *images: Any, **options: Any) -> FusionResult:
        """Fuse the images, and keep all that the method found.

        Args:
            *images: as for `forward`.
            **options: those of `torchfusion.fuse`, for this call alone, such as `sensors`, `reference` or `writer`.

        Returns:
            The whole result, with its uncertainty.

        Raises:
            ValueError: as for `torchfusion.fuse`.

        Example:
            >>> import torch, torchfusion as tf
            >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
            >>> images = tf.simulate(torch.rand(2, 4, 16, 16), sensors, snr=30)
            >>> tf.Fusion(method="closed_form").fuse(*images, sensors=sensors)
            FusionResult(image=(2, 4, 16, 16), dtype=torch.float32)
        """
        own: dict[str, Any] = {"method": self.method, "sensors": self.sensors, "progress": False, **self._options}
        if learnt := getattr(self, "noise_variance", None):  # `functional_call` and `to_empty` replace parameters
            entries = [learnt.get(str(i), each) for i, each in enumerate(_entries(own["noise_variance"]))]
            own["noise_variance"] = entries[0] if isinstance(own["noise_variance"], Tensor) else entries
        return fuse(images[0] if len(images) == 1 else images, **own | options)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *more: Any) -> None:
        old_formats.state_dict(state, prefix, getattr(self, "noise_variance", {}))
        super()._load_from_state_dict(state, prefix, *more)

    def extra_repr(self) -> str:
        return f"method={self.method}"


def _entries(noise_variance: Any) -> Iterable[Any]:
    return noise_variance if isinstance(noise_variance, Sequence | nn.ParameterList) else [noise_variance]


def _registered(sensors: Any) -> nn.ModuleList:
    modules: list[Any] = [_registered(own) for own in sensors] if is_per_scene(sensors) else check_sensors(sensors)
    return nn.ModuleList(modules)
