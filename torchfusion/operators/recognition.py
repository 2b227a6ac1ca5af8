"""A user's own module as torchfusion's layers, if it is a convolution with a stride, a mix of bands, or both."""

from __future__ import annotations

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.grid import sampled_size
from ..core.randomness import make_generator, signs
from .blur import PADDINGS, Blur
from .decimation import Subsample
from .spectral import SpectralResponse

TAP_FLOOR = 1e-6  # of the largest tap; below it lies the rounding of a convolution by FFT
TOLERANCE = 2e-5  # relative
PROBE = 30  # both signs, and values well past 1, so that a clamp or a ReLU shows


def as_layers(module: Callable[[Tensor], Tensor], scene: Tensor) -> nn.Sequential | None:
    """Impulses give its kernel, and a random image like the `scene` must confirm it, border included.

    `module` maps one (bands, height, width) scene to one image.
    """
    probe = (PROBE * signs(scene, make_generator(scene.device, 0))).requires_grad_()
    with torch.enable_grad():
        image = module(probe)
        if not image.requires_grad:
            return None
        bands, middle = len(image), [(length - 1) // 2 for length in image.shape[1:]]
        pixel = image[:, middle[0], middle[1]]
        outputs = [pixel.sum()] if bands == len(scene) else pixel.unbind()
        footprints = [torch.autograd.grad(each, probe, retain_graph=True)[0] for each in outputs]
    image, mixed, layers = image.detach(), probe.detach(), list[nn.Module]()
    taps = footprints[0]
    if bands != len(scene):
        layers.append(SpectralResponse(torch.stack([each.sum((1, 2)) for each in footprints])))
        taps, mixed = torch.stack(footprints).sum((0, 1))[None], layers[0](mixed)
        taps = taps / taps.sum()
    ratio = round(scene.shape[1] / image.shape[1])
    if not (taps.isfinite().all() and taps.any()) or (found := _centred(taps, middle, ratio, image)) is None:
        return None
    kernel, sampling = found
    first = kernel if kernel.ndim == 2 else kernel[0]
    for padding in PADDINGS:  # one band shows which it is
        if _same(sampling(Blur(first, padding)(mixed[:1])), image[:1]):
            spatial = [Blur(kernel, padding), sampling] if kernel.numel() > 1 or ratio > 1 or not layers else []
            return nn.Sequential(*layers, *spatial) if _same(nn.Sequential(*spatial)(mixed), image) else None
    return None


def _centred(taps: Tensor, pixel: list[int], ratio: int, image: Tensor) -> tuple[Tensor, Subsample] | None:
    """The smallest odd kernel, and the sampling, by which that `pixel` of the `image` has this footprint."""
    seen, size = (taps.abs().amax(0) > TAP_FLOOR * taps.abs().max()).nonzero(), taps.shape[1:]
    offsets, margins = list[int](), list[int]()
    for axis, (first, last) in enumerate(zip(seen.amin(0).tolist(), seen.amax(0).tolist(), strict=True)):
        allowed = [start for start in range(ratio) if sampled_size(size[axis], ratio, start) == image.shape[1 + axis]]
        if not allowed:
            return None
        offsets.append(min(max((first + last) // 2 - ratio * pixel[axis], allowed[0]), allowed[-1]))
        centre = ratio * pixel[axis] + offsets[-1]
        radius = max(last - centre, centre - first)
        margins = [radius - centre, centre + radius + 1 - size[axis], *margins]
    kernels = F.pad(taps, margins).flip(1, 2)  # a negative margin crops
    return kernels[0] if _same(kernels, kernels[:1]) else kernels, Subsample(ratio, offsets)


def _same(found: Tensor, expected: Tensor) -> bool:
    return bool((found - expected).norm() <= TOLERANCE * found.norm())
