"""A coarse sensor that is wrong only at the border: one that reflects, say, where the true one pads with zeros.

The images then disagree on the outer lines alone, which would pass for noise everywhere. Those lines are drawn to
what the sharp image predicts, A D Z, with the rest, Y - A D Z, carried on from inside: by Wiener's rule, since that
prediction has an error too. What disagreement is left is then taken out along A.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..estimation.ridge import regress
from ..observations.images import Observations, comparable_pixels
from ..observations.nodata import fill_nodata
from ..operators.spectral import mix
from .channels import FEWEST_LINES, predicted

EXCESS = 2.0  # times the worst inner line's mean squared disagreement


def with_mended_border(observations: Observations) -> Observations:
    coarse, sharp = observations.coarse, observations.others[0]
    depth = math.ceil(coarse.spatial.reach / coarse.ratio)
    if not (depth and sharp.spatial.identity and sharp.valid_bands.any()) or coarse.black_box or sharp.black_box:
        return observations
    if min(coarse.image.shape[1:]) < 2 * depth + FEWEST_LINES:
        return observations
    low, usable = coarse.spatial(sharp.image), comparable_pixels(coarse, sharp)
    with torch.no_grad():
        squares = (low - predicted(observations, sharp))[sharp.valid_bands].square().sum(0)
        squares = squares if usable is None else squares.where(usable, torch.nan)
        wrong = []
        for axis in (1, 0):
            lines = squares.narrow(axis, depth, squares.shape[axis] - 2 * depth).nanmean(axis).nan_to_num()
            wrong.append(lines > EXCESS * lines[depth:-depth].max() + 1e-10 * low.square().mean())
    if not (wrong[0].any() or wrong[1].any()):
        return observations
    right = ~(wrong[0][:, None] | wrong[1])
    inside = right if usable is None else right & usable
    gain = regress(coarse.image.detach(), low.detach(), inside, inside.sum())[0]
    rest = coarse.image - mix(gain, low)
    step = (fill_nodata(rest, inside.expand_as(rest)) - rest) * ~right
    drawn = replace(coarse, image=coarse.image + step * _share_wrong(step, rest, inside, wrong))
    left = (low - predicted(observations.with_item(coarse, drawn), sharp)) * sharp.valid_bands[:, None, None]
    return observations.with_item(coarse, replace(coarse, image=drawn.image + mix(gain, left) * ~right))


@torch.no_grad()
def _share_wrong(step: Tensor, rest: Tensor, inside: Tensor, wrong: list[Tensor]) -> Tensor:
    """Of the `step`, by band and line: what exceeds the change of the `rest` from one inner line to the next."""
    rest, shares = rest.where(inside, torch.nan), []
    for axis, lines in enumerate(wrong, 1):
        usual = rest.diff(dim=axis).square().nanmean((1, 2), keepdim=True)
        share = (1 - usual / step.square().mean(3 - axis, keepdim=True)).nan_to_num(0).clamp(min=0)
        shares.append(share * lines.unsqueeze(2 - axis))
    return torch.maximum(*shares)
