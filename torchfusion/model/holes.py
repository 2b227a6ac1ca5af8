"""Smooth stand-ins for missing pixels. They serve starting points and fits; the likelihood never sees them."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor


def fill_holes(image: Tensor, valid: Tensor) -> Tensor:
    """Each band with its holes filled from ever wider surroundings. A band with no valid pixel becomes zero."""
    return _fill(torch.where(valid, image, 0)[None], valid.to(image.dtype)[None])[0]


def _fill(weighted: Tensor, weight: Tensor) -> Tensor:
    known = weighted / torch.where(weight > 0, weight, 1)
    if max(weight.shape[-2:]) == 1:
        return known
    coarser = _fill(*(F.avg_pool2d(part, 2, ceil_mode=True) for part in (weighted, weight)))
    return torch.where(weight > 0, known, F.interpolate(coarser, weight.shape[-2:], mode="bilinear"))
