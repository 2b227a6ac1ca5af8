"""The interface of a fusion method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

from torch import Generator, Tensor

from ..model.observations import Observations

Fitted = TypeVar("Fitted")


@dataclass(frozen=True)
class Estimate:
    """What a method finds for one scene."""

    image: Tensor
    noise_variance: Sequence[Tensor] | None = None
    std: Tensor | None = None  # if None while there is a `draw`, it is computed from draws when first asked for
    draw: Callable[[Generator], Tensor] | None = None  # a posterior draw of the scene, less `image`; it must pickle
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Step:
    """One iteration of a method, for monitors. The images are computed only if a monitor calls for them."""

    index: int  # from 1
    total: int
    scalars: Mapping[str, float]  # by TensorBoard tag
    image: Callable[[], Tensor]
    std: Callable[[], Tensor | None] = lambda: None
    noise_variance: Sequence[Tensor] | None = None
    state: Callable[[], dict[str, Any]] = dict  # what a `resumable` method needs to go on from here


@dataclass(frozen=True)
class Run:
    """What one call of a method is given beside the data."""

    seed: int
    report: Callable[[Step], None] = lambda step: None
    resume: dict[str, Any] | None = None  # a `Step.state` of an earlier run


class Stopped(KeyboardInterrupt):
    """Ctrl-C, with what a method had found by then."""

    def __init__(self, estimate: Estimate) -> None:
        self.estimate = estimate


@dataclass(frozen=True)
class Method(ABC, Generic[Fitted]):
    """A frozen dataclass of settings. `fit` finds what holds for a whole scene, so that its tiles can share it."""

    differentiable: ClassVar[bool] = False
    resumable: ClassVar[bool] = False

    @abstractmethod
    def fit(self, observations: Observations, run: Run) -> Fitted:
        """What does not depend on the place or the size: dataclasses of tensors and numbers."""

    @abstractmethod
    def solve(self, observations: Observations, fitted: Fitted, run: Run) -> Estimate:
        """Fuse these observations, which may be another part of the scene than `fitted` came from."""

    def estimate(self, observations: Observations, run: Run) -> Estimate:
        """Fuse a whole scene."""
        return self.solve(observations, self.fit(observations, run), run)
