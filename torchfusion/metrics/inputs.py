"""The checks that every metric makes at the door, and the loop over a batch."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..core.devices import working_device
from ..core.notices import warn
from ..core.tensors import as_image, common_dtype

Image = Tensor | ArrayLike
Options = ParamSpec("Options")

# The usual mix-ups (0..1, 0..255, 0..10000) are at least 39 times apart; a poor estimate is not off by 10.
SUSPICIOUS_SCALE = 10


class PairMetric(Protocol[Options]):
    def __call__(self, estimate: Image, reference: Image, *args: Options.args, **named: Options.kwargs) -> Tensor: ...


def per_image(measure: Callable[..., Tensor], **given: Image) -> Tensor:
    """Call `measure` on float64 (bands, height, width) tensors, once per batch item. The keywords name the images."""
    images = {name: as_image(image, name) for name, image in given.items()}
    for name, image in images.items():
        if image.isinf().any():
            raise ValueError(f"{name} holds infinite values; mark missing data with NaN")
    if len({image.shape[:-3] for image in images.values()}) > 1:
        shapes = ", ".join(f"{name} has shape {tuple(image.shape)}" for name, image in images.items())
        raise ValueError(f"{shapes}; give all of them the same batch axis, or none")
    first, dtype = next(iter(images.values())), common_dtype(image.dtype for image in images.values())
    items = zip(*(image if image.ndim == 4 else image[None] for image in images.values()), strict=True)
    values = [measure(*(image.to(working_device(first.device)).double() for image in item)) for item in items]
    return (torch.stack(values) if first.ndim == 4 else values[0]).to(dtype).to(first.device)


def pair_metric(formula: Callable[Concatenate[Tensor, Tensor, Options], Tensor]) -> PairMetric[Options]:
    """A metric of any arrays or batches, from its `formula` for one pair that `_comparable` has been over."""

    @wraps(formula)
    def metric(estimate: Image, reference: Image, *args: Any, **named: Any) -> Tensor:
        def measure(*pair: Tensor) -> Tensor:
            return formula(*_comparable(*pair), *args, **named)

        return per_image(measure, estimate=estimate, reference=reference)

    return metric


def _comparable(estimate: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Of one shape, with NaN in both wherever either has it, and no empty band."""
    if estimate.shape != reference.shape:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and reference {tuple(reference.shape)}; "
            "give both as (bands, height, width), on the same grid"
        )
    if (missing := estimate.isnan() | reference.isnan()).any():
        if missing.all():
            raise ValueError("estimate and reference have no valid value in common: each is NaN in one or the other")
        valid = ~missing.flatten(1).all(1)
        estimate, reference = (image.masked_fill(missing, torch.nan)[valid] for image in (estimate, reference))
    sizes = [float(image.detach().abs().nanmean()) for image in (estimate, reference)]
    if max(sizes) > SUSPICIOUS_SCALE * min(sizes) > 0:
        warn(
            f"the ranges differ: estimate spans {_span(estimate)} and reference {_span(reference)}; "
            "bring them to the same units before scoring"
        )
    return estimate, reference


def _span(image: Tensor) -> str:
    low, high = image.detach()[~image.isnan()].aminmax()
    return f"{low:.4g} to {high:.4g}"
