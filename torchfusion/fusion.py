"""The front door: `fuse`, and the same as a module."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from .context import numerics
from .inputs import check_has_data, check_images, check_noise_variance, check_reference, check_sensors
from .methods import resolve_method
from .methods.base import Method, Run, Stopped
from .model.geometry import check_bands_first
from .model.observations import observe
from .monitoring import monitor, open_writer
from .randomness import choose_seed
from .result import FusionInterrupted, FusionResult

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter


def fuse(
    images: Sequence[Any],
    sensors: Sequence[nn.Module | None] | None = None,
    *,
    method: str | Method[Any] = "hmc",
    seed: int | None = None,
    noise_variance: Sequence[Any] | None = None,
    refine: bool = False,
    reference: Any = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: SummaryWriter | None = None,
    progress: bool | None = None,
) -> FusionResult:
    """Fuse images of one scene into one with the bands of the richest and the pixels of the sharpest.

    images: two or more (bands, height, width) tensors or arrays, in any order and any units, with NaN in holes.
        With a leading batch axis, each scene is fused as it would be alone.
    sensors: for each image, the linear module that makes it from the scene. None, for one or for all, estimates it.
    method: "hmc", "adaptive", "closed_form", "paper", a baseline's name, or settings such as `HMC(draws=500)`.
    seed: fixes every random draw. Without one, `torch.manual_seed` does.
    noise_variance: for each image a number, one per band, or None to estimate it.
    refine: take the given spectral responses as roughly right, and correct them from the images.
    reference: the true scene. It is used only to log the quality.
    log_dir, writer: where TensorBoard events go: a folder, or your own writer, which stays open.
    progress: whether to show a progress bar. By default there is one on a terminal.
    """
    settings = resolve_method(method)
    differentiable = settings.differentiable and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
        tensors = check_images(images)
        variances = check_noise_variance(noise_variance, tensors)
    given = check_sensors(sensors, len(tensors))
    known = None if refine or None in given else [sensor for sensor in given if sensor is not None]
    batched, device, run_seed = tensors[0].ndim == 4, tensors[0].device, choose_seed(seed)
    estimates, observed, used = [], [], []

    def result() -> FusionResult:
        all_sensors = used if batched and known is None else used[0]
        return FusionResult(estimates, observed, all_sensors, tensors[0].dtype, run_seed, batched)

    with numerics(device, differentiable), open_writer(log_dir, writer) as events:
        for item in range(len(tensors[0])) if batched else [None]:
            scene = [_pick(tensor, item) for tensor in tensors]
            check_has_data(scene)
            used.append(known or _estimate_sensors(scene, given, refine))
            observations = observe(scene, used[-1], [None if v is None else _pick(v, item) for v in variances])
            observed.append(observations.observed())
            truth = None
            if reference is not None:
                truth = _pick(check_reference(reference, (*tensors[0].shape[:-3], *observations.shape), device), item)
            with monitor(events, progress, settings, run_seed, truth, item) as watcher:
                try:
                    estimates.append(
                        settings.estimate(observations, Run(run_seed, watcher.step, item, seed is not None))
                    )
                except Stopped as stop:
                    estimates.append(stop.estimate)
                    raise FusionInterrupted(result()) from None
                watcher.finish(estimates[-1])
        return result()


class Fusion(nn.Module):
    """`fuse` as a layer: `Fusion(sensors, method="closed_form")(hs, ms)` is the fused image.

    The sensors are submodules, so they follow `.to()`, show in `state_dict` and, if learnable, train.
    """

    def __init__(
        self,
        sensors: Sequence[nn.Module | None] | None = None,
        method: str | Method[Any] = "hmc",
        *,
        seed: int | None = None,
        noise_variance: Sequence[Any] | None = None,
        refine: bool = False,
    ) -> None:
        super().__init__()
        self.method, self.seed, self.noise_variance, self.refine = resolve_method(method), seed, noise_variance, refine
        self.sensors = None if sensors is None else nn.ModuleList(check_sensors(sensors))  # type: ignore[arg-type]
        # Registered, a network prior follows the module too.
        self.extra_prior = getattr(self.method, "extra_prior", None)

    def forward(self, *images: Any) -> Tensor:
        """The fused image, from the images given one by one or as a list."""
        return self.fuse(*images).image

    def fuse(self, *images: Any, **options: Any) -> FusionResult:
        """The whole result, with its uncertainty. `options` are further arguments of `torchfusion.fuse`."""
        own = {"seed": self.seed, "noise_variance": self.noise_variance, "refine": self.refine, "progress": False}
        sensors = None if self.sensors is None else list(self.sensors)
        return fuse(images[0] if len(images) == 1 else images, sensors, method=self.method, **(own | options))

    def extra_repr(self) -> str:
        return f"method={self.method}"


def _pick(tensor: Tensor, item: int | None) -> Tensor:
    return tensor if item is None else tensor[item]


def _estimate_sensors(images: Sequence[Tensor], given: Sequence[nn.Module | None], refine: bool) -> list[nn.Module]:
    from .calibration import estimate_sensors

    check_bands_first([tuple(image.shape) for image in images])
    with torch.no_grad():
        return estimate_sensors([image.detach() for image in images], given, refine=refine)
