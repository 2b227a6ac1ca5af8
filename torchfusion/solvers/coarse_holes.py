"""Holes in the coarse image, as unknown values on its own grid.

Let G be the precision of a whole coarse image, and E select the holes. That of the other pixels is the Schur complement
G - G E (E^T G E)^-1 E^T G. With little noise, nothing on the scene's grid stands in for this: a tent in a hole still
reaches the data around it, and is held by them.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.grid import Size

# Chosen on scattered, small and large holes in seven pairs. An exact inner solve saved few further steps.
DEGREE = 12
CONDITION = 400  # what lies further below the top of G's spectrum is broad, and left to the multilevel correction


class CoarseHoles:
    """E (E^T G E)^-1 E^T for each channel alone, by Chebyshev's iteration: unlike conjugate gradients, it is linear."""

    def __init__(self, missing: Tensor, precision: Tensor, size: Size) -> None:
        """`precision` is G's half spectrum by channel, on a periodic grid of this `size` that starts with `missing`."""
        self.mask = F.pad(missing, (0, size[1] - missing.shape[1], 0, size[0] - missing.shape[0])).to(precision)
        top = precision.amax((1, 2), keepdim=True)
        self.unit = top.reciprocal().where(top > torch.finfo(top.dtype).tiny, 0)
        self.precision = precision * self.unit

    def __call__(self, spectrum: Tensor) -> Tensor:
        """From a half spectrum to a half spectrum."""
        centre, radius = (1 + 1 / CONDITION) / 2, (1 - 1 / CONDITION) / 2
        residual, ratio = self._in_holes(spectrum * self.unit), radius / centre
        step = residual / centre
        solution = step.clone()
        for _ in range(DEGREE - 1):
            residual -= self._in_holes(torch.fft.rfft2(step).mul_(self.precision))
            previous, ratio = ratio, 1 / (2 * centre / radius - ratio)
            solution += step.mul_(ratio * previous).add_(residual, alpha=2 * ratio / radius)
        return torch.fft.rfft2(solution)

    def _in_holes(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum, s=self.mask.shape).mul_(self.mask)
