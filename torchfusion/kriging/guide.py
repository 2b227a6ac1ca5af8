"""The regressors f(Z): the sharp image's principal components without their noise, their gradients and their sizes.

Gradients undo small shifts between bands. Sizes let dark and bright things have different spectra.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..core.tags import Stored
from ..operators.filters import gradients
from ..operators.spectral import mix
from .grids import RINGS, Grids
from .statistics import leading_axes

LEADING = 4  # components that give gradients and sizes too
LEAST_GAIN = 1e-3  # of Wiener's filter: what a frequency keeps if the data show no sign of it
# A component's ridge is the variance that D takes from it, which is what an error in its gain costs. Those of a
# gradient and of a size are so many times that, for each leading component. Chosen on crops of 16 public scenes.
GRADIENT_RIDGE, SIZE_RIDGE = 160, 40


@dataclass(frozen=True)
class Guide(Stored, tag="guide of the closed form"):
    """What holds for any part of a scene. Each tensor's first axis is the batch."""

    mean: Tensor  # (sharp bands, 1, 1)
    whitener: Tensor  # (components, sharp bands): they have a noise of 1
    gains: Tensor  # (components, RINGS): Wiener's filter

    @classmethod
    def fit(cls, mean: Tensor, amplitudes: Tensor, deviation: Tensor, grids: Grids) -> Self:
        """`amplitudes` are the DCT of the image less its `mean`, and `deviation` is that of each band's noise.

        The components are those of the gradient, since it is the detail that they lend.
        """
        rows, columns = (torch.linspace(0, 2, n, dtype=mean.dtype, device=mean.device) for n in amplitudes.shape[2:])
        detail = (amplitudes / deviation[..., None, None] * torch.hypot(rows[:, None], columns)).flatten(2)
        axes = leading_axes(detail @ detail.mT / detail.shape[2], amplitudes.shape[1])
        whitener = axes.mT / deviation[:, None]
        power = grids.by_ring(mix(whitener, amplitudes).square())
        return cls(mean, whitener, (1 - 1 / power.clamp(min=1)).clamp(min=LEAST_GAIN))

    def regressors(self, amplitudes: Tensor, grids: Grids) -> list[Tensor]:
        gains = grids.cells.synthesise((self.gains @ grids.rings.T).unflatten(2, (RINGS, RINGS)))
        guide = grids.cosines.synthesise(mix(self.whitener, amplitudes) * gains)
        return [guide, gradients(guide[:, :LEADING]), guide[:, :LEADING].abs()]


def ridge_for(components: Tensor, degraded: Tensor) -> Tensor:
    """(scenes, 1, regressors), from the first of the `regressors`, and all of them on the coarse grid."""
    kept = degraded[:, : components.shape[1]].square().mean(2)
    lost = (components.square().mean((2, 3)) - kept).clamp(min=0)[:, None] + 1
    further = lost[..., :LEADING] * min(lost.shape[2], LEADING)
    return torch.cat([lost, GRADIENT_RIDGE * further, GRADIENT_RIDGE * further, SIZE_RIDGE * further], 2)
