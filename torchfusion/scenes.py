"""What `fuse` does once its arguments are checked: prepare, fit and solve each scene in turn."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .calibration.acquisition import Acquisition, warn_of_bands_left_out
from .core.context import numerics
from .core.notices import collecting
from .core.sharing import sharing
from .inputs import Inputs
from .methods.base import Estimate, Method, Stopped
from .methods.stacking import as_it_is, stack
from .monitoring import Monitor
from .observations.images import Observations
from .observations.roles import Parts, further_parts
from .pair.agreement import warn_of_discrepancy
from .report.record import Record, snapshot
from .result import FusedScene, FusionInterrupted, FusionResult
from .storage.checkpoint import Checkpoint


def fuse_inputs(
    inputs: Inputs,
    method: Method[Any],
    seed: int | None,
    checkpoint: str | os.PathLike[str] | None,
    monitors: Sequence[Monitor],
    reference: Any = None,
) -> FusionResult:
    """There is one of the `monitors` for each scene."""
    if checkpoint is not None and not method.resumable:
        raise ValueError('only the samplers, "hmc" and "paper", take a checkpoint; leave it out')
    inputs.check_fits(method)
    store = Checkpoint(checkpoint, inputs, seed)
    scenes: list[FusedScene] = []
    done: dict[int, FusedScene] = {}  # of the scene at hand, by the image that was sharpened: the coarse one first

    def sharpen(images: list[Tensor], given: Acquisition, slot: int, image: int | None) -> tuple[Acquisition, Parts]:
        """The coarse image's bands, or those of a further `image`. It returns what was fitted, and `further_parts`."""
        given = replace(given, recognise=store.recognise)
        acquisition, observations = given.for_method(method.reconciles).prepare(images)
        monitor = monitors[slot] if image is None else replace(monitors[slot % len(inputs)], scene=slot)
        if image is None and reference is not None:
            monitor = replace(monitor, reference=inputs.reference(reference, observations, slot))
        key = observations.coarse_index if image is None else image
        with closing(monitor), store.keeping(slot, monitor.step, observations) as run:
            monitor.start(method, run.seed, given)
            try:
                estimate = method.estimate(observations, run).of_result(observations)
            except Stopped as interruption:
                estimate = interruption.estimate.of_result(observations)
                done[key] = _fused(method, estimate, images, acquisition, observations)
                raise
            monitor.finish(estimate)
        if not given.reconcile and estimate.noise_variance is not None:
            warn_of_discrepancy(observations, estimate.noise_variance)
        done[key] = _fused(method, estimate, images, acquisition, observations)
        return acquisition, further_parts([item.ratio for item in observations], key)

    def fuse_scene(index: int) -> None:
        images = inputs.scene(index)
        with collecting() as notices:
            try:
                acquisition, parts = sharpen(images, inputs.acquisitions[index], index, None)
                if not inputs.all_bands:
                    warn_of_bands_left_out(acquisition.sensors, parts)
                for number, part in enumerate(parts if inputs.all_bands else [], 1):
                    sharpen([images[i] for i in part], acquisition.of_part(part), index + number * len(inputs), part[0])
            finally:
                if done:
                    fused = _all_bands(images, done) if inputs.all_bands else next(iter(done.values()))
                    scenes.append(fused._replace(record=replace(fused.record, notices=list(notices))))
                    done.clear()

    differentiable = method.differentiable and torch.is_grad_enabled() and inputs.requires_grad
    with numerics(inputs.device, differentiable), sharing(len(inputs) > 1 and not (inputs.blind or inputs.per_scene)):
        try:
            for index in range(len(inputs)):
                fuse_scene(index)
        except KeyboardInterrupt:
            if not scenes:
                raise
            raise FusionInterrupted(FusionResult(scenes, inputs, store.seed)) from None
        return FusionResult(scenes, inputs, store.seed)


def _fused(
    method: Method[Any], estimate: Estimate, images: list[Tensor], acquisition: Acquisition, observations: Observations
) -> FusedScene:
    record = Record(
        type(method).__name__,
        [image.detach().clone() for image in images[: len(observations)]],
        [snapshot(sensor) for sensor in acquisition.known_sensors],
        acquisition.pair,
        estimate.noise_variance and [variance.detach() for variance in estimate.noise_variance],
    )
    observed = observations.on_result_grid(observations.observed())
    return FusedScene(estimate.on_result_grid(observations), observed, acquisition.known_sensors, record)


def _all_bands(images: list[Tensor], done: dict[int, FusedScene]) -> FusedScene:
    """An image that is not `done` is on the result's grid already, or Ctrl-C came before its turn."""
    coarse, main = next(iter(done.items()))
    size, start, estimates, observed = main.observed.shape[1:], sum(map(len, images[:coarse])), [], []
    for index, image in enumerate(images):
        if index in done:
            estimate, mask, *_ = done[index]
        else:
            image = image if image.shape[1:] == size else image.new_full((len(image), *size), torch.nan)
            variances = main.estimate.noise_variance
            estimate, mask = as_it_is(image, None if variances is None else variances[index]), image.isfinite()
        estimates.append(estimate)
        observed.append(mask)
    record = replace(main.record, bands=(start, start + len(main.estimate.image)))
    return FusedScene(stack(estimates, main.estimate), torch.cat(observed), main.sensors, record)
