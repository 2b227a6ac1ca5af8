"""Where each coarse pixel looks, and through what:  y_i = A (Z^gamma * k)(p_i + d_i) + r_i.

This is the one routine that estimates shifts. Each round is a Gauss-Newton step on gamma and on the kernel k, which
holds the shift, and then on the displacement d. It minimises the whitened residual r under Student-t weights, with
the regression A projected out (variable projection).
For that, see Golub and Pereyra (1973), "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core.tags import Stored
from ..operators.blur import PADDINGS
from ..operators.spectral import mix
from ..operators.warp import sample
from .canonical import Canonical
from .displacement import Displacement
from .images import PairImages
from .kernel import Kernel, KernelFamily
from .outliers import Mismatch, unmatched

ROUNDS, TONE_ROUND = 7, 3  # by the fourth, gamma shows which of its prior's two modes it is near
BORDER_ROUNDS = 0, 3  # at once, since a wrong border pulls on everything, and again once the kernel is near
SETTLED = 0.02  # the fall in cost per pixel below which a round is the last
MISMATCH_ROUNDS = 2, 3, 5  # not at once, when what is only off its place would pass for one
DISPLAY_GAMMA, LOG_TONE_SD, MOST_TONE_STEP = 2.2, 0.15, 0.4  # a tone curve is linear, or about a display's
MOST_GAMMA = 2.8  # the steepest that a display standard has. A steeper one would only mute a dark area's noise.
FIRST_LEVELS = (0.02, 0, 1, 0)  # the residual's spectrum, as shares of white noise and of scenes, until it is fitted
CHANCE_MARGIN, LEAST_TRUST = 2, 1e-4  # a canonical pair counts for next to nothing below twice what chance gives
LEAST_AGREEMENT = 0.3  # below it, two images do not show the same place
SLOPE_STEP = 0.25  # sharp pixels, of the finite differences
# The log Bayes factor that each padding needs. Only a simulated scene wraps around, and to assume so wrongly shows.
BORDER_EVIDENCE = {"reflect": 0, "replicate": 8, "zeros": 8, "circular": 24}
DARK = 1e-6  # keeps a black pixel's logarithm finite


def toned(image: Tensor, gamma: float) -> Tensor:
    return image if gamma == 1 else image.sign() * image.abs() ** gamma


def gradient_at(low: Tensor, coordinates: Tensor) -> Tensor:
    """(2, bands, height, width), per sharp pixel."""
    steps = SLOPE_STEP * coordinates.new_tensor([[1, -1, 0, 0], [0, 0, 1, -1]])
    around = sample(low, coordinates[:, None] + steps[..., None, None]).transpose(0, 1)
    return (around[0::2] - around[1::2]) / (2 * SLOPE_STEP)


@dataclass(frozen=True)
class Geometry(Stored, tag="pair geometry"):
    """What holds for any part of the scene."""

    gamma: float
    levels: Tensor  # of the residual's spectrum, by `Periodogram.white_and_blurred`
    canonical: Canonical
    precision: Tensor  # of each canonical channel's residual at a weight of 1, times its trust
    variances: Tensor  # of the displacement
    mismatch: Mismatch
    trust: float  # of the leading canonical channel
    agreement: float


class GeometryFit:
    """The fit's state. Given a family, it fits the kernel too; given what is `known`, only the displacement."""

    def __init__(self, images: PairImages, kernel: Kernel | KernelFamily, known: Geometry | None = None) -> None:
        self.images, self.known, self.parameters = images, known, images.nodes.new_zeros(5)
        self.family = kernel if isinstance(kernel, KernelFamily) else None
        self.kernel = kernel.kernel(self.parameters, "reflect") if isinstance(kernel, KernelFamily) else kernel
        self.displacement = Displacement(images, None if known is None else known.variances, self.family is not None)
        self.gamma = 1.0 if known is None else known.gamma
        self.tone_mode: float | None = 1.0 if known is None else None  # of gamma's prior; None holds gamma fixed
        self._start()

    def run(self, rounds: int = ROUNDS) -> GeometryFit:
        for index in range(rounds):
            before = self.canonical.snr.log1p().sum()
            if index in MISMATCH_ROUNDS:
                self._leave_out_mismatch(spots_too=index == MISMATCH_ROUNDS[0])
            if self.family is not None and index in BORDER_ROUNDS:
                self._choose_border()
            left = self.error if self.known else self._step(settle_tone=index == TONE_ROUND - 1)
            self.settle(left if index or self.family is None else None)  # the first step belongs to the shift
            if index >= TONE_ROUND and self.known is None and abs(self.canonical.snr.log1p().sum() - before) < SETTLED:
                break
        return self

    def settle(self, error: Tensor | None) -> None:
        """Let the displacement take what it can of the `error`, and fit the residual's spectrum and weights anew."""
        if error is not None:
            gradient = mix(self.mixing, gradient_at(self.low, self.coordinates).double()) * self.images.valid
            self.displacement.refine(gradient, error, self.whitening, self.weights.sqrt())
        if self.known is None:
            self._fit_levels()
        self.use(self.kernel)

    def use(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self._look()
        self._weigh()

    @property
    def mismatch(self) -> Mismatch:
        if self.known is not None:
            return self.known.mismatch
        return Mismatch.fit(self.images.coarse, self.sampled, self.images.valid)

    @property
    def geometry(self) -> Geometry:
        fitted = self.gamma, self.levels, self.canonical, self.precision, self.displacement.variances, self.mismatch
        return self.known or Geometry(*fitted, self.trust, self.agreement)

    @property
    def coordinates(self) -> Tensor:
        return self.images.nodes + self.displacement.field

    @property
    def mixing(self) -> Tensor:
        """From the sharp channels to the `error`'s."""
        return self.precision.sqrt()[:, None] * self.canonical.mixing

    @property
    def trusts(self) -> Tensor:
        """By canonical channel, the share of its correlation that is not chance (James and Stein's factor)."""
        return (1 - CHANCE_MARGIN * self.images.chance / self.canonical.snr).clamp(min=LEAST_TRUST)

    @property
    def trust(self) -> float:
        return float(self.trusts[0])

    @property
    def agreement(self) -> float:
        """The share of one image's detail that the other explains, beyond chance."""
        snr, chance = float(self.canonical.snr[0]), self.images.chance
        return (snr / (1 + snr) - chance) / (1 - chance)

    def whitened(self, image: Tensor) -> Tensor:
        return self.images.grid.transform.filter(self.images.bridged(image), self.whitening.to(image))

    def undimmed(self, coarse: Tensor, kernel: Kernel | None = None) -> Tensor:
        """Zero padding darkens the border. A sensor that was given has been allowed for already."""
        kernel = kernel or self.kernel
        if self.family is None or kernel.padding != "zeros":
            return coarse
        return coarse / kernel.coverage(self.coordinates, self.images.size).clamp(min=0.1)

    def cost(self, kernel: Kernel, weights: Tensor | None = None) -> float:
        """Minus twice the log likelihood per pixel of another kernel, with all else as it is."""
        coarse, degraded = self._whitened_pair(kernel)
        return -float(Canonical.fit(coarse, degraded, self.weights if weights is None else weights).snr.log1p().sum())

    def by_taps(self) -> Tensor:
        """(2 taps, sharp channels, height, width): the derivatives of the degraded image."""
        return torch.cat([self.kernel.by_taps(axis, self.linear, self.coordinates) for axis in (0, 1)])

    def jacobian(self, changes: Tensor) -> Tensor:
        """(changes, error's size): what `changes` of the degraded image take off the `error`, beyond a refit."""
        root = self.weights.sqrt()
        spans = torch.cat([self.coarse, self.degraded]) * root, self.error
        both, own = (torch.linalg.qr(each.flatten(1).T).Q for each in spans)
        effects = (mix(self.mixing, self.whitened(changes).double()) * root).flatten(2)
        return (effects - effects @ both @ both.T + effects @ own @ own.T).flatten(1)

    def _start(self) -> None:
        if self.known is None:
            self._set_levels(self.images.nodes.new_tensor(FIRST_LEVELS), normalise=True)
            self._look()
            self.canonical, self.weights = Canonical.robust(self.coarse, self.degraded, self.images.valid)
        else:
            self._set_levels(self.known.levels)
            self._look()
            self.canonical, self.precision = self.known.canonical, self.known.precision
        self._weigh()

    def _look(self) -> None:
        self.linear = toned(self.images.sharp, self.gamma)
        self.low = self.kernel(self.linear)
        self.sampled = sample(self.low, self.coordinates).double()
        self.coarse, self.degraded = self.whitened(self.undimmed(self.images.coarse)), self.whitened(self.sampled)

    def _whitened_pair(self, kernel: Kernel) -> tuple[Tensor, Tensor]:
        """`coarse` and `degraded`, under another kernel."""
        dimmed = "zeros" in (kernel.padding, self.kernel.padding)
        coarse = self.whitened(self.undimmed(self.images.coarse, kernel)) if dimmed else self.coarse
        return coarse, self.whitened(sample(kernel(self.linear), self.coordinates).double())

    def _weigh(self) -> None:
        """New weights, and the `error`: the residual in units of its deviation at each pixel."""
        if self.known is None:
            self.canonical = Canonical.fit(self.coarse, self.degraded, self.weights)
        residual = self.canonical.residual(self.coarse, self.degraded)
        self.weights = self.canonical.weights(self.coarse, self.degraded, self.images.valid)
        if self.known is None:
            dof = int(self.images.valid.sum()) - len(self.coarse) - len(self.degraded)
            self.precision = self.trusts * dof / ((self.weights * residual.square()).sum((1, 2)) + 1e-30)
        self.error = residual * (self.weights * self.precision[:, None, None]).sqrt()

    def _step(self, settle_tone: bool) -> Tensor:
        """Move the kernel and gamma. Returns the error that is left."""
        changes, precisions, offsets, limits = [], [], [], []
        if self.family is not None:
            changes.append(torch.tensordot(self.family.derivatives(self.parameters).float(), self.by_taps(), 1))
            precisions.append(self.family.precision)
            offsets.append(self.parameters)
            limits.append(self.family.most_steps)
        if self.tone_mode is not None:
            changes.append(sample(self.kernel(self.linear * (self.linear.abs() + DARK).log()), self.coordinates)[None])
            precisions.append(self.error.new_tensor([[LOG_TONE_SD**-2]]))
            offsets.append(self.error.new_tensor([math.log(self.gamma / self.tone_mode)]))
            limits.append(self.error.new_tensor([MOST_TONE_STEP]))
        if not changes:
            return self.error
        jacobian, precision = self.jacobian(torch.cat(changes)), torch.block_diag(*precisions)
        slope = jacobian @ self.error.flatten() - precision @ torch.cat(offsets)
        self.covariance = torch.linalg.inv(jacobian @ jacobian.T + precision)
        step = self.covariance @ slope
        step /= (step.abs() / torch.cat(limits)).max().clamp(min=1)
        if self.family is not None:
            self.parameters = self.family.bounded(self.parameters + step[:5])
            self.kernel = self.family.kernel(self.parameters, self.kernel.padding)
        if self.tone_mode is not None:
            self.gamma = min(self.gamma * math.exp(step[-1]), MOST_GAMMA)
        if settle_tone:
            display = self.gamma > math.sqrt(DISPLAY_GAMMA) and self._tone_snr(self.gamma) > self._tone_snr(1)
            self.gamma, self.tone_mode = (self.gamma, DISPLAY_GAMMA) if display else (1.0, None)
        return self.error - (step @ jacobian).view_as(self.error)

    def _tone_snr(self, gamma: float) -> Tensor:
        """With equal weights. Student's pass over the bright things, and would reward a curve for muting dark noise."""
        degraded = sample(self.kernel(toned(self.images.sharp, gamma)), self.coordinates).double()
        return Canonical.fit(self.coarse, self.whitened(degraded), self.images.valid.double()).snr.log1p().sum()

    def _leave_out_mismatch(self, spots_too: bool) -> None:
        """No weight could stop the whitening filter from spreading a cloud all over the image.

        Until it is left out, it spoils the fit so much that only a spot in its middle shows.
        """
        mismatch = self.mismatch
        wrong = mismatch.probability(self.images.coarse, self.sampled, self.images.shared)
        rest = replace(self.images, excluded=unmatched(wrong if spots_too else mismatch.in_regions(wrong)))
        if rest.comparable and not torch.equal(rest.valid, self.images.valid):
            self.images = rest
            self._start()

    def _choose_border(self) -> None:
        def cost(kernel: Kernel) -> float:
            residual = self.canonical.residual(*self._whitened_pair(kernel))
            distance = self.canonical.pooled(residual.square())[self.images.valid].log1p().sum()
            return float(distance) + BORDER_EVIDENCE[kernel.padding]

        best = min((replace(self.kernel, padding=padding) for padding in PADDINGS), key=cost)
        if best.padding != self.kernel.padding:
            self.use(best)

    def _fit_levels(self) -> None:
        """The residual's spectrum, by Whittle's likelihood."""
        grid, unwhitening = self.images.grid, self.whitening.reciprocal().nan_to_num(0, 0)
        power = self.canonical.pooled(grid.power(self.error / self.trusts.sqrt()[:, None, None])) * unwhitening.square()
        self._set_levels(grid.fit(power[None], self.spectra)[0])

    def _set_levels(self, levels: Tensor, normalise: bool = False) -> None:
        self.spectra = self.images.grid.white_and_blurred(self.kernel.psf(max(round(self.images.spacing), 1)))
        self.levels = levels / self.spectra.mean((1, 2)) if normalise else levels
        self.levels = self.levels / self.levels.sum()
        self.whitening = torch.tensordot(self.levels, self.spectra, 1).rsqrt()
        self.whitening[0, 0] = 0  # the bands' offsets are free
