"""The floor that any fusion has to beat: interpolation, as in Keys (1981) or in Aiazzi et al. (2002)."""

from dataclasses import dataclass
from typing import ClassVar

from ..observations.images import Observations
from ..observations.nodata import bridge_bands
from .base import Estimate, Method, PeakMemory, Run
from .injection import InjectionImages


@dataclass(frozen=True)
class Bicubic(Method[None]):
    """Keys' cubic interpolation of the coarse image, with each pixel placed where its sensor says it lies."""

    differentiable: ClassVar[bool] = True
    needs_coarse: ClassVar[bool] = True

    @property
    def peak_memory(self) -> PeakMemory:
        return PeakMemory(2, 0, 10)

    def fit(self, observations: Observations, run: Run) -> None:
        return None

    def solve(self, observations: Observations, fitted: None, run: Run) -> Estimate:
        coarse = observations.coarse
        return Estimate(
            coarse.spatial.interpolate(observations.lift_image(bridge_bands(coarse.image, coarse.valid_bands)))
        )


@dataclass(frozen=True)
class EXP(Bicubic):
    """EXP, the first row of pansharpening tables: F_b = M~_b, by Aiazzi's 23-tap filter. No detail is added."""

    classical: ClassVar[bool] = True

    def solve(self, observations: Observations, fitted: None, run: Run) -> Estimate:
        return Estimate(observations.lift_image(InjectionImages(observations).expanded))
