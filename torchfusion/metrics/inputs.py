"""The checks that every metric makes at the door, and the loop over a batch."""

from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..core.devices import working_device
from ..core.notices import warn
from ..core.tensors import as_image, common_dtype

Image = Tensor | ArrayLike

# The usual mix-ups (0..1, 0..255, 0..10000) are at least 39 times apart; a poor estimate is not off by 10.
SUSPICIOUS_SCALE = 10


def per_image(measure: Callable[..., Tensor], images: dict[str, Image]) -> Tensor:
    """Call `measure` on float64 (bands, height, width) tensors, once per batch item. The keys name the images."""
    tensors = [as_image(image, name) for name, image in images.items()]
    _check_batches(dict(zip(images, tensors, strict=True)))
    first = tensors[0]
    dtype = common_dtype(tensor.dtype for tensor in tensors)
    batches = [tensor if tensor.ndim == 4 else tensor[None] for tensor in tensors]
    values = []
    for item in zip(*batches, strict=True):
        values.append(measure(*(image.to(working_device(first.device)).double() for image in item)))
    return (torch.stack(values) if first.ndim == 4 else values[0]).to(dtype).to(first.device)


def per_pair(measure: Callable[[Tensor, Tensor], Tensor], estimate: Image, reference: Image) -> Tensor:
    """`per_image` for two images of one shape. `measure` sees NaN in both wherever either has it, and no empty band."""

    def checked(estimate: Tensor, reference: Tensor) -> Tensor:
        if estimate.shape != reference.shape:
            raise ValueError(
                f"estimate has shape {tuple(estimate.shape)} and reference {tuple(reference.shape)}; "
                "give both as (bands, height, width), on the same grid"
            )
        estimate, reference = _share_nodata(estimate, reference)
        _warn_about_ranges(estimate, reference)
        return measure(estimate, reference)

    return per_image(checked, {"estimate": estimate, "reference": reference})


def _warn_about_ranges(estimate: Tensor, reference: Tensor) -> None:
    sizes = [float(image.detach().abs().nanmean()) for image in (estimate, reference)]
    if max(sizes) > SUSPICIOUS_SCALE * min(sizes) > 0:
        warn(
            f"the ranges differ: estimate spans {_span(estimate)} and reference {_span(reference)}; "
            "bring them to the same units before scoring"
        )


def _span(image: Tensor) -> str:
    low, high = image.detach()[~image.isnan()].aminmax()
    return f"{low:.4g} to {high:.4g}"


def _check_batches(images: dict[str, Tensor]) -> None:
    for name, image in images.items():
        if image.isinf().any():
            raise ValueError(f"{name} holds infinite values; mark missing data with NaN")
    if len({image.shape[:-3] for image in images.values()}) > 1:
        shapes = ", ".join(f"{name} has shape {tuple(image.shape)}" for name, image in images.items())
        raise ValueError(f"{shapes}; give all of them the same batch axis, or none")


def _share_nodata(estimate: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    missing = estimate.isnan() | reference.isnan()
    if not missing.any():
        return estimate, reference
    valid = ~missing.flatten(1).all(1)
    if not valid.any():
        raise ValueError("estimate and reference have no valid value in common: each is NaN in one or the other")
    return estimate.masked_fill(missing, torch.nan)[valid], reference.masked_fill(missing, torch.nan)[valid]
