"""A user's own module as a sensor: applied as it is, transposed by autograd, and probed for its R and D.

A convolution with a stride, a mix of bands, or both, is recognised, and R and D then stand for it exactly.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.modules import working_copy
from ..core.randomness import make_generator, normal, signs
from ..core.tags import Stored
from .blur import PADDINGS, Blur
from .decimation import Subsample
from .degradation import Degradation, Identity
from .psf import PSF, offsets_that_give
from .spectral import has_gains, mix

LINEARITY_TOLERANCE = 1e-3  # relative; far above float32 rounding, far below any real non-linearity
TAP_FLOOR = 1e-4  # taps below this share of the largest are left out of a kernel that only comes near the module
ROUNDING = 1e-6  # of the largest tap, as in a convolution by FFT
TOLERANCE = 2e-5  # relative, between a module and the operator that it is recognised as
PROBE = 30  # both signs, and values well past 1, so that a clamp or a ReLU shows


class BlackBox(Stored, tag="black-box sensor"):
    """The linear part of `module`, on scenes shaped and typed like `scene`. Anything else is refused."""

    exact = False  # whether the R and D of `measure` compute the same, border included
    coverage: Tensor | None = None  # of that D, which is divided out as a `Degradation`'s is

    def __init__(self, module: nn.Module, scene: Tensor) -> None:
        self.module, self.shape, self.dtype = working_copy(module, scene), scene.shape, scene.dtype
        try:
            self.offset = self._run(torch.zeros_like(scene))
        except RuntimeError as error:
            raise ValueError(f"it fails on a scene of shape {(1, *scene.shape)}: {error}") from error

    def __call__(self, scene: Tensor) -> Tensor:
        image = (self._run(scene.to(self.dtype)) - self.offset).to(scene.dtype)
        return image if self.coverage is None else image / self.coverage.to(image)

    def adjoint(self, image: Tensor) -> Tensor:
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            scene = image.new_zeros(self.shape, requires_grad=True)
            return torch.autograd.grad(self(scene), scene, image, create_graph=differentiable)[0]

    @torch.no_grad()
    def measure(self, recognise: bool = True) -> tuple[Tensor | None, Degradation]:
        """R and D. If it is not recognised, they agree with the module only at the middle of the scene."""
        probe = Probe(self._run, self.offset.new_zeros(self.shape, dtype=self.dtype))
        if (spatial := probe.as_layers() if recognise else None) is None:
            self._check_linear(probe.scene)
            spatial = probe.as_matrices() if recognise else None
        if spatial is None:
            return probe.summed_footprints(), probe.separable(TAP_FLOOR, "replicate")
        self.exact = True
        return probe.response, spatial

    def _run(self, scene: Tensor) -> Tensor:
        image = self.module(scene[None].clone())
        if not isinstance(image, Tensor) or image.ndim != 4:
            raise ValueError("it must map a (batch, bands, height, width) scene to one such tensor")
        return image[0]

    def _check_linear(self, like: Tensor) -> None:
        generator = make_generator(like.device, 0)
        first, second = normal(like, generator), normal(like, generator)
        biased = bool(self.offset.any()) and not has_gains(self.module)
        combined, summed = self(PROBE * first - 2 * second), PROBE * self(first) - 2 * self(second)
        if biased or not (combined - summed).norm() <= LINEARITY_TOLERANCE * summed.norm():
            raise ValueError(
                "it is not linear; remove biases (BandGain models an offset), activations, clamps and random layers"
            )


class Probe:
    """A module's image of a random scene. The gradient of its middle pixel gives a kernel, which the rest must confirm.

    `module` maps one (bands, height, width) scene to one image.
    """

    def __init__(self, module: Callable[[Tensor], Tensor], like: Tensor) -> None:
        self.scene = (PROBE * signs(like, make_generator(like.device, 0))).requires_grad_()
        with torch.enable_grad():
            self.image = module(self.scene)
        if not self.image.requires_grad:
            raise ValueError("autograd cannot pass through it; write it in torch, with no detach or no_grad")
        self.sizes = [(each.shape[1], each.shape[2]) for each in (like, self.image)]
        self.middle = [(length - 1) // 2 for length in self.sizes[1]]
        self.response, self.mixed, self.taps = None, self.scene, self._footprint()
        if len(self.image) != len(like):
            self.response = self.summed_footprints()
            self.mixed, self.taps = mix(self.response, self.scene), self.taps.sum(0)[None] / self.taps.sum()

    def summed_footprints(self) -> Tensor:
        """(bands, scene bands), float64: R, if the module has one."""
        return torch.stack([self._footprint(band).sum((1, 2)).double() for band in range(len(self.image))])

    def as_layers(self) -> Degradation | None:
        """A `Blur`, with the smallest odd kernels, and a `Subsample`."""
        (size, out_size), ratio = self.sizes, round(self.scene.shape[1] / self.image.shape[1])
        if not (self.taps.isfinite().all() and self.taps.any()):
            return None
        offsets, margins = list[int](), list[int]()
        for axis, (first, last) in enumerate(_extent(self.taps.abs().amax(0), ROUNDING)):
            if not (allowed := offsets_that_give(out_size[axis], size[axis], ratio)):
                return None
            offsets.append(min(max((first + last) // 2 - ratio * self.middle[axis], allowed[0]), allowed[-1]))
            centre = ratio * self.middle[axis] + offsets[-1]
            radius = max(last - centre, centre - first)
            margins = [radius - centre, centre + radius + 1 - size[axis], *margins]
        kernels, sampling = F.pad(self.taps, margins).flip(1, 2), Subsample(ratio, offsets)  # a negative margin crops
        for padding in PADDINGS:  # one band shows which it is
            if _same(sampling(Blur(kernels[0], padding)(self.mixed[:1])), self.image[:1]):
                blur = Blur(kernels[0] if _same(kernels, kernels[:1]) else kernels, padding)
                only_mixes = self.response is not None and kernels.numel() == ratio == 1
                steps: list[Blur | Subsample] = [] if only_mixes else [blur, sampling]
                confirmed = _same(nn.Sequential(*steps)(self.mixed), self.image)
                return Degradation.of(steps, size, kernels.device) if confirmed else None
        return None

    def as_matrices(self) -> Degradation | None:
        """A separable kernel that never leaves the scene, or whose taps inside it keep their sum, as in a `Resize`."""
        spatial = self.separable(ROUNDING, "zeros")
        return spatial if not spatial.identity and _same(spatial.gain * spatial(self.mixed), self.image) else None

    def separable(self, floor: float, padding: str) -> Degradation:
        """The nearest separable D, without the taps below `floor` times the largest."""
        here = self.taps.double().mean(0)
        if not here.sum().abs() > 0:
            raise ValueError("it sees no brightness: a constant scene gives a zero image")
        ratio = self._ratio(PSF(here, (0, 0)), PSF(self._footprint(step=1).double().sum(0), (0, 0)))
        (top, bottom), (left, right) = _extent(here.abs(), floor)
        taps = torch.outer(*PSF(here[top : bottom + 1, left : right + 1], (0, 0)).factors())
        psf = PSF(taps, (top - ratio * self.middle[0], left - ratio * self.middle[1]), ratio, padding)
        if taps.numel() == 1 and psf.start == (0, 0) and self.sizes[0] == self.sizes[1]:
            return Identity(self.sizes[0], taps.device)
        return Degradation([psf], self.sizes)

    def _footprint(self, bands: int | slice = slice(None), step: int = 0) -> Tensor:
        """The scene's weights in the sum of these bands, `step` pixels down and across from the middle."""
        row, column = (min(place + step, length - 1) for place, length in zip(self.middle, self.sizes[1], strict=True))
        impulse = torch.zeros_like(self.image)
        impulse[bands, row, column] = 1
        return torch.autograd.grad(self.image, self.scene, impulse, retain_graph=True)[0]

    def _ratio(self, here: PSF, beside: PSF) -> int:
        steps = [float(beside.centre(axis) - here.centre(axis)) for axis in (0, 1) if self.image.shape[1 + axis] > 2]
        ratio = round(steps[0] if steps else self.scene.shape[1] / self.image.shape[1])
        if ratio < 1 or any(abs(step - ratio) > 0.05 * ratio for step in steps):
            raise ValueError(
                f"its pixels lie {steps} scene pixels apart; resample so that the ratio is one whole number"
            )
        return ratio


def _extent(weights: Tensor, floor: float) -> list[list[int]]:
    """The first and the last row, and column, that has a weight above `floor` times the largest."""
    return torch.stack((weights > floor * weights.max()).nonzero().aminmax(dim=0), 1).tolist()


def _same(found: Tensor, expected: Tensor) -> bool:
    return bool((found - expected).norm() <= TOLERANCE * found.norm())
