"""The floor that any fusion has to beat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from ..model.holes import bridge_bands
from ..model.observations import Observations
from .base import Estimate, Method, Run


@dataclass(frozen=True)
class Bicubic(Method[None]):
    """Cubic interpolation of the image with most bands, with each pixel placed where its sensor says it lies."""

    differentiable: ClassVar[bool] = True

    def fit(self, observations: Observations, run: Run) -> None:
        return None

    def solve(self, observations: Observations, fitted: None, run: Run) -> Estimate:
        anchor = observations.anchor
        return Estimate(anchor.interpolate(observations.lift_image(bridge_bands(anchor.image, anchor.live))))
