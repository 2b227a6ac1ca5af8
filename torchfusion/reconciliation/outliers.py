"""Places where the two images show different things: a cloud, a shadow, a glint, a car that has moved.

There the sharp image gives way to what the coarse one predicts of it, and the detail that is lost becomes variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.tags import Stored
from ..observations.images import Observations, comparable_pixels
from ..operators.filters import detail, local_mean

# A pixel's odds of being wrong rise from 0 to 1 over each range, and both must.
SURPRISE = (25.0, 100.0)  # its squared disagreement, over the median: 5 to 10 times the usual size
USELESSNESS = (0.4, 0.8)  # the disagreement's detail, over the coarse image's: haze leaves the sharp detail useful
FAINT = 0.1  # of the usual detail: a disagreement below this share of it is harmless, however rare


@dataclass(frozen=True)
class Disagreement(Stored, tag="usual disagreement"):
    """Per sharp band, what is usual of D(sharp) - R(coarse) in a scene: its median, and the median square."""

    level: Tensor
    scale: Tensor
    contrast: Tensor  # the mean squared detail of R(coarse)

    @staticmethod
    def of(low: Tensor, predicted: Tensor, seen: Tensor) -> Disagreement:
        error = (low - predicted)[:, seen]
        level, contrast = error.median(1).values, detail(predicted, seen, 1.0)[:, seen].square().median(1).values
        return Disagreement(
            *(each[:, None, None] for each in (level, (error - level[:, None]).square().median(1).values, contrast))
        )

    def outliers(self, low: Tensor, predicted: Tensor, seen: Tensor) -> Tensor:
        """(1, height, width) on the coarse grid: from 0 where the images agree to 1 where one is wrong."""
        error, unit = (low - predicted - self.level) * seen, self.scale + FAINT * self.contrast + 1e-30
        surprise = (error.square() / unit).mean(0)
        wrong, there = (
            local_mean((detail(each, seen, 1.0).square() / (self.contrast + unit)).sum(0))
            for each in (error, predicted)
        )
        odds = _ramp(surprise, SURPRISE) * _ramp(wrong / (there + 1e-3), USELESSNESS)
        return F.max_pool2d(odds[None], 3, 1, 1) * _ramp(surprise, (SURPRISE[0] / 4, SURPRISE[0]))


def _ramp(value: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((value - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


@torch.no_grad()
def lost_variance(observations: Observations, outliers: Tensor) -> Tensor:
    """The coarse image's detail, times the ratio of fine to coarse detail in the sharp image, where that is right."""
    coarse, sharp = observations.coarse, observations.others[0]
    everywhere = torch.ones_like(outliers[0], dtype=torch.bool)
    clear, usable = F.max_pool2d(outliers, 5, 1, 2)[0] == 0, comparable_pixels(coarse, sharp)
    clear = clear if usable is None else clear & usable
    finer = coarse.spatial(coarse.spatial.lost_detail(sharp.image).square())[:, clear].sum()
    shown = detail(coarse.spatial(sharp.image), everywhere, 1.0)[:, clear].square().sum()
    squares = local_mean(local_mean(detail(observations.lift_image(coarse.image), everywhere, 1.0).square()))
    return outliers * (finer / shown if shown > 0 else 1) * squares
