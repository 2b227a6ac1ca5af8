"""How far coarse pixels lie off their places, by Lucas and Kanade's method under Gaussian-process priors.

With L the sharp image under the coarse sensor's blur, Y(i) = A L(p(i) + d(i)) + e(i) ~ A (L + grad L . d) + e. One d
serves all bands. It has a smooth part (terrain) and a white one (resampling). The evidence sets the size of each,
so that both are zero on clean data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.conjugate_gradients import conjugate_gradients
from ..observations.nodata import fill_nodata
from ..operators.blur import Blur
from ..operators.filters import curvatures, detail, local_mean
from ..operators.psf import PSF
from ..operators.warp import is_inside, sample
from .noise import CERTAINTY
from .periodogram import Periodogram
from .regression import components, with_jitter

COARSE_COMPONENTS, SHARP_COMPONENTS = 12, 4
PIXELS_PER_COMPONENT = 16
FEWEST_PIXELS = 64  # with fewer, any displacement is chance
DETAIL = 0.9  # share of the neighbours' mean taken off: haze and shading differ between sensors, edges do not
CALM = 0.3  # of the typical squared residual: no pixel weighs much more than three typical ones
LENGTHS = (8, 16, 32)  # correlation lengths of a smooth field, in coarse pixels; shorter ones fit the scene's edges
CONVINCING = 8.0  # log Bayes factor at which a displacement is believed
TOLERANCE, STEPS = 0.02, 40


def low_pass(image: Tensor, psf: PSF) -> tuple[Tensor, Tensor]:
    """The image under the blur, at full resolution, and the (2, 1, 1) place on it of the first coarse pixel."""
    first = []
    for axis, line in enumerate(psf.factors()):
        first.append(round(float(psf.centre(axis))))
        before = first[-1] - psf.start[axis]
        radius = max(before, len(line) - 1 - before)
        kernel = F.pad(line / line.sum(), (radius - before, radius - len(line) + 1 + before)).flip(0)
        image = Blur(kernel[None] if axis else kernel[:, None])(image)
    return image, torch.tensor(first, dtype=torch.float64, device=image.device)[:, None, None]


@dataclass(frozen=True)
class Match:
    """The two images' main components, in float32: `coarse` on its own grid, and `low` on the sharp one."""

    coarse: Tensor
    low: Tensor
    seen: Tensor  # (height, width): the coarse pixels that count

    @staticmethod
    def of(coarse: Tensor, low: Tensor, seen: Tensor, places: Tensor) -> Match | None:
        """None if there is too little to compare."""
        count = int(seen.sum())
        if count < FEWEST_PIXELS or min(seen.shape) < 4:
            return None
        coarse, there = coarse.double(), sample(low, places).double()
        varying = [each[:, seen].std(1) > 1e-6 * each[:, seen].abs().mean(1) for each in (coarse, there)]
        if not all(each.any() for each in varying):
            return None
        spectra = components(coarse[varying[0]], seen, min(COARSE_COMPONENTS, count // PIXELS_PER_COMPONENT))
        return Match(
            spectra.float(), components(there[varying[1]], seen, SHARP_COMPONENTS, low[varying[1]]).float(), seen
        )

    @cached_property
    def layers(self) -> Tensor:
        """(5, components, height, width): L, its two slopes and its two curvatures."""
        bends = curvatures(self.low)
        slopes = [torch.gradient(self.low - bends[axis] / 6, dim=1 + axis)[0] for axis in (0, 1)]  # of fourth order
        return torch.stack([self.low, *slopes, *bends])

    def at(self, places: Tensor, softening: Tensor | None = None, weights: Tensor | None = None) -> Residual:
        """The regression of the coarse image on L at `places`, which `softening` times its curvatures is added to."""
        layers = sample(self.layers[: 3 if softening is None else 5], places)
        if softening is not None:
            layers[0] += torch.tensordot(softening.to(layers), layers[3:], 1)
        inside = is_inside(places, self.low.shape[1:])
        seen = self.seen & inside if (self.seen & inside).sum() >= FEWEST_PIXELS else self.seen
        # A band may answer an edge sooner or later than another, as at a wet shore. That is no displacement.
        terms, count = torch.cat([layers[0], layers[0] * layers[0, -1], layers[1].hypot(layers[2])]), layers.shape[1]
        targets, predictors = (detail(image, seen, DETAIL).flatten(1).double() for image in (self.coarse, terms))
        for _ in range(1 if weights is not None else 3):
            share = (seen if weights is None else weights * seen).flatten().double()
            share = share / share.sum()
            gram = with_jitter(predictors * share @ predictors.T)
            gain = torch.linalg.solve(gram, predictors * share @ targets.T).T
            left = targets - gain @ predictors
            whitener = torch.linalg.inv(torch.linalg.cholesky(with_jitter(left * share @ left.T, 1e-8)))
            # Only the canonical directions, in which the sharp image explains anything, can show a displacement.
            explained = whitener @ gain[:, :count] @ torch.linalg.cholesky(gram[:count, :count])
            whitener = torch.linalg.svd(explained, full_matrices=False).U.T @ whitener
            energy = local_mean((whitener @ left).square().mean(0).view_as(seen)).float()
            typical = energy[seen].clamp(max=energy[seen].kthvalue(int(0.9 * int(seen.sum()))).values).mean()
            weights = seen / (energy + CALM * typical + 1e-12)
        assert weights is not None
        gain = (whitener @ gain).float()
        error = torch.tensordot(whitener.float(), self.coarse, 1) - torch.tensordot(gain, terms, 1)
        changes = torch.einsum("kc,lchw->lkhw", gain[:, :count], layers[1:])
        of_lead = torch.einsum("kc,chw->khw", gain[:, count : 2 * count], layers[0]) * layers[1:, -1:]
        changes += of_lead + torch.einsum("kc,lchw->lkhw", gain[:, count : 2 * count], layers[1:]) * layers[0, -1]
        return Residual(error, changes[:2], changes[2:], weights, seen)


@dataclass(frozen=True)
class Residual:
    """error = slopes . d + bends . c + noise, in canonical components, at each coarse pixel."""

    error: Tensor  # (components, height, width)
    slopes: Tensor  # (2, components, height, width), per sharp pixel
    bends: Tensor  # the same, or empty
    weights: Tensor  # one over the local variance
    seen: Tensor

    def fit_global(self, effects: Tensor) -> tuple[Tensor, Residual]:
        """The weighted least-squares amounts of (count, *error.shape) `effects`, and what they leave."""
        design = (self._detail(effects) * self.weights.sqrt()).flatten(1).double()
        target = (self._detail(self.error) * self.weights.sqrt()).flatten().double()
        amounts = torch.linalg.solve(with_jitter(design @ design.T, 1e-3), design @ target)
        return amounts, replace(self, error=self.error - torch.tensordot(amounts.float(), effects, 1))

    def smooth_field(self, current: Tensor) -> Tensor:
        """The posterior mean of the (2, height, width) smooth displacement, of which `current` is in the places."""
        slopes, grid = self._detail(self.slopes), Periodogram.of(self.error)
        information = torch.einsum("akhw,bkhw->abhw", slopes * self.weights, slopes)
        score = (slopes * self._detail(self.error)).sum(1) * self.weights + (information * current.float()).sum(1)
        # The score is information . d + noise, so its periodogram shows the field's spectrum above a white floor.
        power, white = grid.power(score).mean(0), torch.ones_like(grid.level)
        spectra = [(1 + grid.level * length**2 / 6) ** -4 for length in LENGTHS]
        fits = [grid.fit(power, torch.stack([white, spectrum])) for spectrum in spectra]
        best = max(range(len(fits)), key=lambda index: fits[index].log_likelihood)
        noise, signal = fits[best].weights
        if not 2 * (fits[best].log_likelihood - grid.fit(power, white[None]).log_likelihood) > CONVINCING:
            return torch.zeros_like(current)
        mean = information.diagonal().mean()
        odds = (signal / noise.maximum(1e-6 * signal) * spectra[best]).float()
        root, transform = (odds / mean).sqrt(), grid.transform

        def system(white_field: Tensor) -> Tensor:
            return white_field + root * transform.analyse(
                (information * transform.synthesise(root * white_field)).sum(1)
            )

        rhs = root * transform.analyse(score)
        solved, _ = conjugate_gradients(system, rhs, lambda residual: residual / (1 + odds), TOLERANCE / 10, STEPS)
        return transform.synthesise(root * solved).to(current)

    def white_field(self, psf: PSF) -> tuple[float, Tensor]:
        """The variance of the white displacement along one axis, and its posterior mean.

        All else that the regression leaves has passed through the blur, so this part shows as a white floor.
        """
        error, slopes, grid = self._filled(), self.slopes * self.seen, Periodogram.of(self.error)
        spectra, powers = grid.white_and_blurred(psf), grid.power(error)
        fits, steepness = [grid.fit(power, spectra) for power in powers], slopes.square().sum(0)
        if not fits[0].log_likelihood - grid.fit(powers[0], spectra[1:]).log_likelihood > CONVINCING:
            return 0.0, torch.zeros_like(slopes[:, 0])
        # Noise is white too, but does not grow with the slope.
        squares, steep = detail(error[:1], self.seen, 1.0)[0, self.seen].square(), steepness[0, self.seen]
        weights = (steep + steep.mean()) ** -2
        centred = steep - weights @ steep / weights.sum()
        contrast = weights * centred * steep.mean() / ((weights * centred) @ steep * squares.mean())
        share = contrast @ squares
        if not share > CERTAINTY * (contrast * (squares - squares.mean())).norm():
            return 0.0, torch.zeros_like(slopes[:, 0])
        variance = float((share.clamp(max=1) * fits[0].weights[0] / steepness[0].mean()).nan_to_num())
        floors = variance * steepness.mean((1, 2))
        weighted = torch.stack([fit.weights for fit in fits])
        weighted[:, 0] = (weighted[:, 0] - floors).maximum(0.05 * weighted[:, 0])
        rest, transform = torch.tensordot(weighted, spectra, 1).float() + 1e-6, grid.transform

        def covariance(dual: Tensor) -> Tensor:
            return transform.filter(dual, rest) + variance * (slopes * (slopes * dual).sum(1, keepdim=True)).sum(0)

        inverse = 1 / (rest + floors[:, None, None])
        dual, _ = conjugate_gradients(covariance, error, lambda each: transform.filter(each, inverse), TOLERANCE, STEPS)
        return variance, variance * (slopes * dual).sum(1)

    def _detail(self, image: Tensor) -> Tensor:
        return detail(image, self.seen, DETAIL)

    def _filled(self) -> Tensor:
        """The error about its mean. At nodata it is filled smoothly, since a step would pass for white noise."""
        return fill_nodata(
            self.error - self.error[:, self.seen].mean(1)[:, None, None], self.seen.expand_as(self.error)
        )
