"""The spatial part of a sensor, on a scene of known size: the paper's blur and decimation, here called D."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

import torch
from torch import Tensor

from ..core.blocks import channel_groups
from ..core.context import cached_property, in_any_mode
from ..core.grid import Size
from ..core.linalg import identity_like, quotient
from ..core.tags import Stored
from .blur import Blur, fold_indices
from .psf import PSF, SpatialStep, mean_kernel, size_after
from .separable import Separable, tap_matrix
from .warp import keys

ERASED = 1e-4  # a share of the usual power


class Degradation(Stored, tag="convolution"):
    """D, from (channels, *size) to (channels, *out_size): blurs and subsamplings in turn. It keeps constants.

    So the `gain`, which is its kernel's sum, is divided out, and so is the `coverage`, the share of each pixel's kernel
    that zero padding leaves. Where each band of the image has its own D, this is their mean.
    """

    identity = False
    periodic = False  # whether D is exactly a circular convolution with `psf`, subsampled
    padding = "reflect"  # of its first blur
    bands: tuple[Degradation, ...] | None = None  # of each band, if they differ
    coverage: Tensor | None = None  # (1, height, width)
    _steps: Sequence[SpatialStep] = ()
    _compiled = True  # whether two matrices may stand in for the steps

    def __init__(self, psfs: Sequence[PSF], sizes: Sequence[Size], steps: Sequence[SpatialStep] = ()) -> None:
        """`psfs` are its stages, and `sizes` the grids before, between and after them.

        `steps` are their layers, which compute D where two matrices cannot: if it is not separable, or is being learnt.
        With none, D is the two matrices.
        """
        whole = reduce(PSF.then, psfs)
        self.gain = whole.taps.sum()
        if not self.gain.abs() > 1e-6 * whole.taps.abs().sum():
            raise ValueError("a blur kernel sums to zero, so its sensor sees no brightness; give one that sums to 1")
        self.psf = PSF(whole.taps / self.gain, whole.start, whole.ratio)  # away from the border
        self.size, self.out_size = sizes[0], sizes[-1]
        self.separable = not steps or all(psf.is_separable() for psf in psfs)  # whether `matrices` is exactly D
        paddings = {step.padding for step in steps if isinstance(step, Blur)} if steps else {whole.padding}
        self.padding = whole.padding if whole.taps.numel() > 1 else self.padding
        tiles_exactly = self.size == (self.ratio * self.out_size[0], self.ratio * self.out_size[1])
        self.periodic = paddings == {"circular"} and tiles_exactly
        self._psfs, self._sizes, self._steps = psfs, sizes, steps
        if steps and "zeros" in paddings:
            self.coverage = self._by_steps(self.gain.new_ones(1, *self.size))

    @staticmethod
    def of(steps: Sequence[SpatialStep], size: Size, device: torch.device) -> Degradation:
        if not steps:
            return Identity(size, device)
        sizes = list(accumulate(steps, size_after, initial=size))

        def of_band(band: int | None) -> Degradation:
            # Copies: a result draws from its posterior later, when an optimiser may have changed the kernel.
            own = [Blur(_kernel(step, band), step.padding) if isinstance(step, Blur) else step for step in steps]
            return Degradation([PSF.of(step, device) for step in own], sizes, own)

        mean = of_band(None)
        if count := max(step.bands or 0 if isinstance(step, Blur) else 0 for step in steps):
            mean.bands = tuple(map(of_band, range(count)))
        return mean

    def __call__(self, image: Tensor) -> Tensor:
        """D x"""
        return self.matrices(image) if self.by_matrices else self._over_coverage(self._by_steps(image))

    def adjoint(self, image: Tensor) -> Tensor:
        """D^T y"""
        if self.by_matrices:
            return self.matrices.adjoint(image)
        image = self._over_coverage(image)
        for step, size in zip(reversed(self._steps), reversed(self._sizes[:-1]), strict=True):
            image = step.adjoint(image, size)
        return image / self.gain.to(image)

    @cached_property
    @in_any_mode
    def matrices(self) -> Separable:
        """The nearest operator that is a row and a column matrix. Solvers are built on it."""
        return Separable(self._axis_matrix(0), self._axis_matrix(1))

    def add_adjoint(self, image: Tensor, total: Tensor) -> None:
        """total += D^T y"""
        for group in channel_groups(total):
            total[group].add_(self.adjoint(image[group]))

    def through_layers(self) -> Degradation:
        """The same D, computed by the `forward` of the layers that it came from, where it has any."""
        layered = copy.copy(self)
        layered._compiled, layered.bands = not self._steps, self.bands and tuple(b.through_layers() for b in self.bands)
        return layered

    def of_bands(self, image: Tensor) -> Tensor:
        """Each of the image's bands through its own D."""
        if self.bands is None:
            return self(image)
        return torch.cat([own(band) for own, band in zip(self.bands, image.split(1), strict=True)])

    def adjoint_of_bands(self, image: Tensor) -> Tensor:
        if self.bands is None:
            return self.adjoint(image)
        return torch.cat([own.adjoint(band) for own, band in zip(self.bands, image.split(1), strict=True)])

    @property
    def ratio(self) -> int:
        return self.psf.ratio

    @property
    def reach(self) -> int:
        """How far from its place a pixel sees, in sharp pixels."""
        return max(each.psf.reach for each in self.bands or [self])

    def interpolate(self, image: Tensor) -> Tensor:
        """Cubic interpolation to the sharp grid, with each coarse pixel at the centre of what it sees."""
        return self._cubic(image)

    def lost_detail(self, image: Tensor) -> Tensor:
        """x - interpolate(D x): what this sensor does not keep."""
        return image - self.interpolate(self(image))

    def back_project(self, image: Tensor, start: Tensor | None = None) -> Tensor:
        """An image on the sharp grid that D turns into nearly `image`: x += interpolate(image - D x), three times."""
        fine = self.interpolate(image) if start is None else start
        for _ in range(0 if self.identity else 3):
            fine = fine + self.interpolate(image - self(fine))
        return fine

    def pseudo_inverse(self, image: Tensor, noise: float = 0) -> Tensor:
        """D^T (D D^T)^-1 y, without the frequencies that D brings below this share of their mean power, or erases."""
        grams, ridge = (matrix @ matrix.T for matrix in (self.matrices.rows, self.matrices.columns)), ERASED + noise
        undo = Separable(*(torch.linalg.inv(gram + ridge * gram.max() * identity_like(gram)) for gram in grams))
        if self.separable:
            dual = undo(image)
            return self.adjoint(dual + undo(image - self(self.adjoint(dual))))
        # `undo` may be far from this kernel's inverse, so each step stops where it is nearest to the solution.
        fine = image.new_zeros(len(image), *self.size)
        for _ in range(4):
            step = self.adjoint(dual := undo(residual := image - self(fine)))
            fine = fine + quotient((dual * residual).sum(), step.square().sum()).clamp(max=1) * step
        return fine

    @cached_property
    @in_any_mode
    def _cubic(self) -> Separable:
        return Separable(self._cubic_matrix(0), self._cubic_matrix(1))

    def _cubic_matrix(self, axis: int) -> Tensor:
        device, length = self.psf.taps.device, self.out_size[axis]
        position = (torch.arange(self.size[axis], device=device) - self.psf.centre(axis)) / self.ratio
        nodes = position.detach().floor().long()[:, None] + torch.arange(-1, 3, device=device)
        weights = keys(position[:, None] - nodes)
        return tap_matrix(fold_indices(nodes, length, "circular" if self.periodic else "replicate"), weights, length)

    @property
    def by_matrices(self) -> bool:
        """Whether they are D, and no gradient has to reach each of its taps."""
        return self.separable and self._compiled and not (self.gain.requires_grad and torch.is_grad_enabled())

    def _by_steps(self, image: Tensor) -> Tensor:
        for step in self._steps:
            image = step(image)
        return image / self.gain.to(image)

    def _over_coverage(self, image: Tensor) -> Tensor:
        return image if self.coverage is None else image / self.coverage.to(image)

    def _axis_matrix(self, axis: int) -> Tensor:
        indices = torch.arange(self.size[axis], device=self.gain.device)[:, None]
        weights = self.gain.new_ones(indices.shape)
        for psf, size in zip(self._psfs, self._sizes[1:], strict=True):
            read, taps = psf.along(axis, size[axis], len(indices))
            indices, weights = indices[read].flatten(1), (taps[..., None] * weights[read]).flatten(1)
        return tap_matrix(indices, weights / weights.sum(1, keepdim=True), self.size[axis])


class Identity(Degradation, tag="no degradation"):
    """Of an image at the scene's resolution."""

    identity = separable = by_matrices = True

    def __init__(self, size: Size, device: torch.device) -> None:
        self.psf, self.size, self.out_size = PSF.through([], device), size, size

    def __call__(self, image: Tensor) -> Tensor:
        return image

    adjoint = interpolate = __call__

    def _axis_matrix(self, axis: int) -> Tensor:
        return self.psf.taps.new_ones(self.size[axis]).diag()


def regular_degradation(psf: PSF, size: Size, like: Tensor) -> Degradation:
    """The separable D with this `psf`, from a scene of this `size` to an image `like` that one."""
    return Degradation([psf], [size, (like.shape[1], like.shape[2])])


def _kernel(blur: Blur, band: int | None) -> Tensor:
    """Of one band, or the mean of all."""
    return mean_kernel(blur.kernel) if band is None or blur.bands is None else blur.kernel[band]
