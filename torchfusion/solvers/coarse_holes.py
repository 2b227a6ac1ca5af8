"""Holes in the coarse image, as unknown values on its own grid.

Let G be the precision of a whole coarse image, and E select the holes. That of the other pixels is the Schur complement
G - G E (E^T G E)^-1 E^T G. With little noise, nothing on the scene's grid stands in for this: a tent in a hole still
reaches the data around it, and is held by them.
E^T G E is a capacitance matrix, as in Buzbee, Dorr, George and Golub (1971), "The direct solution of the discrete
Poisson equation on irregular regions".
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.grid import Size

# Chosen by the steps taken on scattered, small and large holes. A preconditioner needs no exact inner solve.
DEGREE = 12
CONDITION = 400  # what lies further below the top of G's spectrum is broad, and left to the multilevel correction
LEAST_CONDITION = 1.1  # the iteration needs an interval of some width


class CoarseHoles:
    """E (E^T G E)^-1 E^T for each channel alone, by Chebyshev's iteration: unlike conjugate gradients, it is linear."""

    def __init__(self, missing: Tensor, precision: Tensor, size: Size) -> None:
        """`precision` is G's half spectrum by channel, on a periodic grid of this `size` that starts with `missing`."""
        self.mask = F.pad(missing, (0, size[1] - missing.shape[1], 0, size[0] - missing.shape[0])).to(precision)
        top = precision.amax((1, 2), keepdim=True)
        has_power = top > torch.finfo(top.dtype).tiny
        self.unit = top.reciprocal().where(has_power, 0)
        bottom = (precision.amin((1, 2), keepdim=True) / top).where(has_power, 1)
        # For the same accuracy, the degree goes with the root of the condition. Those that need most come first.
        self.order = bottom.flatten().argsort(stable=True)
        self.bottom = bottom[self.order].clamp(1 / CONDITION, 1 / LEAST_CONDITION)
        self.precision = (precision * self.unit)[self.order]
        degrees = DEGREE * (CONDITION * self.bottom).rsqrt()
        self.counts = [count for done in range(1, DEGREE) if (count := int((degrees > done).sum()))]

    def __call__(self, spectrum: Tensor) -> Tensor:
        """From a half spectrum to a half spectrum."""
        centre, radius = (1 + self.bottom) / 2, (1 - self.bottom) / 2
        residual, ratio = self._in_holes((spectrum * self.unit)[self.order]), radius / centre
        step = residual / centre
        solution = step.clone()
        for count in self.counts:
            centre, radius, previous, step, residual = (
                each[:count] for each in (centre, radius, ratio, step, residual)
            )
            residual -= self._in_holes(torch.fft.rfft2(step).mul_(self.precision[:count]))
            ratio = 1 / (2 * centre / radius - previous)
            solution[:count] += step.mul_(ratio * previous).addcmul_(residual, 2 * ratio / radius)
        return torch.fft.rfft2(solution[self.order.argsort()])

    def _in_holes(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, s=self.mask.shape).mul_(self.mask)
