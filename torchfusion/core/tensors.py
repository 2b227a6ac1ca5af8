"""Checks and conversions at the door: whatever comes in becomes a real floating-point tensor."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .axes import fill_values, image_axes


def as_float(value: Any, name: str) -> Tensor:
    """A tensor, an array or nested lists as a tensor: float64 stays, every other real dtype becomes float32."""
    if is_labelled(value):
        value = _unlabelled(value, name)
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64 if value.dtype == np.float64 else np.float32), np.nan)
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must be a tensor or an array of real numbers, not {_describe(value)}")
        double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
        # A copy where needed: torch takes no read-only, big-endian or negatively strided array.
        array = np.require(array, np.float64 if double else np.float32, ["W", "A"])
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    if value.is_complex():
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value if value.dtype == torch.float64 else value.float()


def as_image(value: Any, name: str) -> Tensor:
    """As `as_float`, for a (bands, height, width) image with an optional leading batch axis."""
    image = as_float(value, name)
    if image.ndim == 2 and is_labelled(value) and image_axes(value.dims):
        image = image[None]
    if image.ndim not in (3, 4) or image.numel() == 0:
        hint = "; for a single band, pass image[None]" if image.ndim == 2 else ""
        raise ValueError(
            f"{name} has shape {tuple(image.shape)}, but an image is (bands, height, width) "
            f"or (batch, bands, height, width), with no empty axis{hint}"
        )
    return image


def checked_wavelengths(wavelengths: Any, bands: int) -> Tensor | None:
    if wavelengths is None:
        return None
    values = as_float(wavelengths, "wavelengths").cpu()
    if values.shape != (bands,):
        raise ValueError(f"the scene has {bands} bands but {values.numel()} wavelengths; give one per band")
    return values


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int. 4.0 passes; 2.5 is refused, never truncated."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def is_labelled(value: Any) -> bool:
    """Whether it is one of xarray's objects, which is not imported to find out."""
    return hasattr(value, "dims") and hasattr(value, "attrs")


def _unlabelled(value: Any, name: str) -> np.ndarray:
    """In the order that its axes' names give, with its fill value masked."""
    if hasattr(value, "data_vars"):
        raise ValueError(f"{name} is an xarray Dataset; pass one of its variables, or all as dataset.to_dataarray()")
    array, fills = np.asarray(value), fill_values(value.attrs)
    if order := image_axes(value.dims):
        array = array.transpose(order)
    if not fills or array.dtype.kind not in "iuf":
        return array
    with np.errstate(over="ignore"):
        return np.ma.masked_array(
            array, np.isin(array, np.array(fills, array.dtype if array.dtype.kind == "f" else float))
        )


def _describe(value: Any) -> str:
    if hasattr(value, "georeference"):
        return f"a {type(value).__name__}; pass its pixels, as in read_image(path).data"
    return f"an array of {value.dtype}" if isinstance(value, np.ndarray) else f"a {type(value).__name__}"


def common_dtype(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """What several images are computed in together: float64 if any has it, and otherwise float32."""
    return torch.float64 if torch.float64 in dtypes else torch.float32
