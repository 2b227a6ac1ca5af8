"""What a method finds for one scene, and the steps from there to the result."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Generator, Tensor

from ..core.randomness import normal
from ..core.tags import Stored
from ..observations.frame import FrameError
from ..observations.images import Observations
from ..operators.degradation import Degradation
from ..operators.spectral import mix
from ..pair.regridding import guide_gain


@dataclass(frozen=True)
class Estimate(Stored, tag="estimate"):
    """What a method finds for one scene."""

    image: Tensor
    noise_variance: Sequence[Tensor] | None = None
    std: Tensor | None = None  # if None while there is a `draw`, it is computed from draws when first asked for
    draw: Callable[[Generator], Tensor] | None = None  # a posterior draw of the scene, less `image`; it must pickle
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    freedom: Sequence[float] | None = None  # Student's degrees of freedom, by band; infinity is Gaussian

    def with_errors_times(self, scale: Tensor) -> Estimate:
        std, draw = None if self.std is None else self.std * scale, self.draw and ScaledError(self.draw, scale).draw
        return replace(self, std=std, draw=draw)

    def on_result_grid(self, observations: Observations) -> Estimate:
        if (frame := observations.frame) is None:
            return self
        moved, lost = frame.lost_detail()
        gain = guide_gain(self.image, moved.nan_to_num().to(self.image), moved.isfinite().any(0))
        return replace(
            self,
            image=_floored(frame.back(self.image) + mix(gain, lost.to(self.image)), observations.floor),
            std=None if self.std is None else frame.back_by_nearest(self.std),
            draw=None if self.draw is None else FrameError(frame, self.draw).draw,
        )

    def of_result(self, observations: Observations) -> Estimate:
        """Without the sharp bands' own channels, no lower than its floor, and with the variance that outliers add."""
        if not observations.own_channels and observations.outlier_variance is None and observations.floor is None:
            return self
        bands, coarse, cut = observations.bands, observations.coarse, observations.without_own_channels
        std, outlier_std = None if self.std is None else self.std[:bands], None
        if observations.outlier_variance is not None and (self.std is not None or self.draw is not None):
            variance = coarse.spatial.interpolate(observations.outlier_variance)
            outlier_std = variance.detach().clamp(min=0).sqrt().to(self.image)
            std = None if std is None else std.hypot(outlier_std)
        draws = {name: cut(value) for name, value in self.diagnostics.items() if name == "noise_variance"}
        image = self.image[:bands]
        if observations.set_aside is not None:
            image = image + _spread(observations.set_aside.to(image), coarse.spatial)
        return Estimate(
            _floored(image, observations.floor),
            None if self.noise_variance is None else cut(self.noise_variance),
            std,
            None if self.draw is None else ResultError(self.draw, bands, outlier_std).draw,
            {**self.diagnostics, **draws},
            self.freedom,
        )


def _floored(image: Tensor, floor: Tensor | None) -> Tensor:
    if floor is None:
        return image
    floor = floor.to(image)[:, None, None]
    return image.clamp(min=floor) if image.requires_grad else image.clamp_(min=floor)


def _spread(image: Tensor, spatial: Degradation) -> Tensor:
    """Each coarse value over the pixels that it sees. Interpolation would ring."""
    return spatial.adjoint(image) / spatial.adjoint(image.new_ones(1, *image.shape[1:])).clamp(
        min=spatial.ratio**-2 / 2
    )


@dataclass(frozen=True)
class ResultError(Stored, tag="result error"):
    of_scene: Callable[[Generator], Tensor]
    bands: int
    outlier_std: Tensor | None

    def draw(self, generator: Generator) -> Tensor:
        error = self.of_scene(generator)[: self.bands]
        return error if self.outlier_std is None else error.addcmul(self.outlier_std, normal(error[:1], generator))


@dataclass(frozen=True)
class ScaledError(Stored, tag="scaled error"):
    unscaled: Callable[[Generator], Tensor]
    scale: Tensor

    def draw(self, generator: Generator) -> Tensor:
        return self.unscaled(generator) * self.scale
