"""Where a coarse image's pixels lie on a sharp one, if that is not where its grid says.

In each block, cross-correlation finds whole shifts. Lucas and Kanade's method then refines them, on softened images
first, into an affine map and a smooth field. A block is small, so files of any size are registered the same way.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.grid import Size
from ..core.notices import warn
from ..estimation.displacement import FEWEST_PIXELS, Match
from ..estimation.regression import agreement
from ..observations.nodata import fill_nodata
from ..operators import Blur, Warp
from ..operators.filters import local_mean
from ..operators.warp import is_inside, lattice, sample
from .block_matching import REACH, best_shifts, texture
from .cleaning import filled_in_space, usable_bands, without_spikes
from .profiles import USUAL_SPREAD

# Lengths are in coarse pixels.
BLOCK, OVERLAP, FEWEST_LINES = 96, 16, 12
PROBES = 3  # blocks along each side. If none of these is displaced, the others are not looked at.
MOST_BANDS, COMPONENTS = 32, 4
SOFT_ROUNDS, FINE_ROUNDS = 3, 4
REDUNDANCY = 3  # pixels of `texture` that count as one
LEAST_AGREEMENT = 0.4  # with the best of all shifts, unrelated images stayed below it
# Up to these, a shift goes into the estimated blur, and a field is left to the likelihood of a real pair.
MOST_SHIFT, MOST_FIELD = 1.05, 0.2
PLAIN_SHIFT = 0.05  # a field that varies less is taken for its mean, which needs no resampling
NODE_STEP, MOST_NODES = 2, 1024


class Windows(NamedTuple):
    """An image that is read by rows and columns, as (bands, height, width) with NaN for nodata."""

    name: str
    size: Size
    read: Callable[[slice, slice], Tensor]

    @staticmethod
    def of(name: str, image: Tensor) -> Windows:
        return Windows(name, (image.shape[1], image.shape[2]), lambda rows, columns: image[:, rows, columns])


@torch.no_grad()
def register(coarse: Windows, sharp: Windows, stated: Warp, slack: float = 0) -> Warp | None:
    """The `stated` places, corrected. None if there is no match, or if they are a grid's and need no correction.

    With `slack`, they are a guess from the shapes, and may be off by so much without that being an error.
    """
    if min(coarse.size) < FEWEST_LINES:
        return None
    runs = [_runs(length) for length in coarse.size]
    probes = itertools.product(*(_spread(each) for each in runs))
    found = {block: _displacement(coarse, sharp, stated, block) for block in probes}
    fields = [field.flatten(1) for field in found.values() if field is not None]
    if fields and stated.is_regular and not _is_large(torch.cat(fields, 1) / stated.spacing, slack):
        return None
    for block in itertools.product(*runs):
        if block not in found:
            found[block] = _displacement(coarse, sharp, stated, block)
    if all(field is None for field in found.values()):
        if slack and not stated.is_regular:
            raise ValueError(
                f"the shapes of {coarse.name} and {sharp.name} give a ratio of {stated.spacing:.3g}, at which no match "
                "was found. Crop both to the area they share, or give the sensors"
            )
        return None
    counts = [min(length // NODE_STEP + 1, MOST_NODES) for length in coarse.size]
    steps = torch.tensor([(length - 1) / (count - 1) for length, count in zip(coarse.size, counts, strict=True)])
    nodes = lattice(counts) * steps.to("cpu")[:, None, None]
    field = _blended(found, nodes)
    if stated.is_regular and not _is_large(field.flatten(1) / stated.spacing, slack):
        return None
    if (farthest := float(field.norm(dim=0).quantile(0.9)) / stated.spacing) > 1 + slack:
        down, right = field.mean((1, 2)).tolist()
        warn(
            f"{coarse.name} lies up to {farthest:.1f} of its pixels off its place on {sharp.name}: on average "
            f"{down:+.1f} sharp rows and {right:+.1f} columns. It is registered, and the sensors hold the correction"
        )
    if field.var((1, 2)).mean().sqrt() < PLAIN_SHIFT * stated.spacing:
        return Warp(stated.places + field.mean((1, 2), keepdim=True), coarse.size)
    return Warp(stated.at(nodes) + field, coarse.size)


def seen_from(found: Warp, stated: Warp, size: Size) -> Warp:
    """If the scene is where `stated` says, the places on it of the sharp image, which has this `size`."""
    counts = found.places.shape[1:]
    corners = Warp.spaced([0, 0], [(n - 1) / (m - 1) for n, m in zip(size, counts, strict=True)], counts)
    return Warp(stated.at(found.inverse(corners.at(lattice(counts)))), size)


Block = tuple[range, ...]  # rows and columns


def _runs(length: int) -> list[range]:
    count = max(math.ceil((length - OVERLAP) / (BLOCK - OVERLAP)), 1)
    starts = [max(length - BLOCK, 0) * step // max(count - 1, 1) for step in range(count)]
    return [range(start, min(start + BLOCK, length)) for start in starts]


def _spread(runs: list[range]) -> list[range]:
    return list(dict.fromkeys(runs[(len(runs) - 1) * step // (PROBES - 1)] for step in range(PROBES)))


def _is_large(field: Tensor, slack: float) -> bool:
    """Of (2, pixels) displacements in coarse pixels."""
    return bool(field.mean(1).abs().max() > MOST_SHIFT + slack or field.var(1).mean().sqrt() > MOST_FIELD)


def _blended(found: dict[Block, Tensor | None], nodes: Tensor) -> Tensor:
    """The blocks' fields at the `nodes`, faded into each other, and carried on over blocks that had no match."""
    total, weight, lines = torch.zeros_like(nodes), torch.zeros_like(nodes[0]), (nodes[0, :, 0], nodes[1, 0])
    for block, field in found.items():
        if field is not None:
            depths = [torch.minimum(at - run[0], run[-1] - at) + 1 for at, run in zip(lines, block, strict=True)]
            rows, columns = ((depth > 0).nonzero()[:, 0] for depth in depths)
            share = torch.outer(depths[0][rows], depths[1][columns]).square()
            corner = nodes.new_tensor([run.start for run in block])[:, None, None]
            total[:, rows[:, None], columns] += share * sample(field, nodes[:, rows[:, None], columns] - corner)
            weight[rows[:, None], columns] += share
    return fill_nodata(total / weight, (weight > 0).expand_as(total))


def _displacement(coarse: Windows, sharp: Windows, stated: Warp, block: Block) -> Tensor | None:
    """(2, *block), in sharp pixels. None if the block matches nowhere."""
    corner = torch.tensor([run.start - REACH for run in block], device="cpu")[:, None, None]
    around = stated.at(lattice([len(run) + 2 * REACH for run in block]) + corner)
    rows, columns = (
        slice(max(int(at.min()), 0), max(min(int(at.max()) + 1, length), 0))
        for at, length in zip(around, sharp.size, strict=True)
    )
    step = max(int(stated.spacing / 2), 1)  # under the coarse image's blur, fewer sharp pixels hold as much
    if min(rows.stop - rows.start, columns.stop - columns.start) < 4 * step:
        return None
    image, seen = _clean(coarse.read(*(slice(run.start, run.stop) for run in block)))
    guide, clear = _clean(F.avg_pool2d(sharp.read(rows, columns), step))
    if not (len(image) and len(guide)):
        return None
    around = (around - around.new_tensor([rows.start, columns.start])[:, None, None] - (step - 1) / 2) / step
    field = _Block(image, seen, guide, clear, around, stated.spacing / step).field()
    return None if field is None else step * field


def _clean(image: Tensor) -> tuple[Tensor, Tensor]:
    image = image[:: math.ceil(len(image) / MOST_BANDS)].detach().cpu().float()
    image = without_spikes(image[usable_bands(image)])
    return filled_in_space(image) if len(image) else (image, image)


class _Block:
    """`around` holds the stated places on the `guide` of the block's pixels, and of REACH more on every side."""

    def __init__(self, image: Tensor, seen: Tensor, guide: Tensor, clear: Tensor, around: Tensor, spacing: float):
        self.image, self.seen, self.around, self.spacing = image, seen, around, spacing
        self.low, self.clear = self._blurred(guide, USUAL_SPREAD), self._blurred(clear[None].float(), USUAL_SPREAD)[0]
        self.stated = around[:, REACH:-REACH, REACH:-REACH]

    def field(self) -> Tensor | None:
        reached = self._is_clear(self.around)
        anywhere = self.seen & (F.max_pool2d(reached[None].float(), 2 * REACH + 1, 1)[0] > 0)
        if (match := Match.of(self.image, self.low, anywhere, self.stated)) is None:
            return None
        coarse, low = match.coarse[-COMPONENTS:], match.low
        shifts = best_shifts(coarse, self.seen, sample(low, self.around), reached)
        places = sample(self.around, lattice(self.seen.shape) + REACH + shifts)
        seen = self.seen & self._is_clear(places)
        if seen.sum() < FEWEST_PIXELS:
            return None
        soft = Match(local_mean(match.coarse), self._blurred(low, math.sqrt(0.5)), seen)
        places = self._refined(soft, places, SOFT_ROUNDS, rough=True)
        places = self._refined(Match(match.coarse, low, seen), places, FINE_ROUNDS, rough=False)
        found, before = (self._agreement(coarse, low, at) for at in (places, self.stated))
        if before >= max(found, LEAST_AGREEMENT):
            return torch.zeros_like(places)
        return places - self.stated if found >= LEAST_AGREEMENT else None

    def _refined(self, match: Match, places: Tensor, rounds: int, rough: bool) -> Tensor:
        """Gauss-Newton steps, which also smooth `rough` places. They end once the displacement is clearly small."""
        pixels = lattice(self.seen.shape)
        ramps = torch.cat([torch.ones_like(pixels[:1]), (pixels - pixels.mean((1, 2), keepdim=True)) / BLOCK])
        weights, most = None, self.spacing / 2
        for _ in range(rounds):
            if weights is not None and not _is_large(2 * (places - self.stated).flatten(1) / self.spacing, 0):
                break
            residual = match.at(places, weights=weights)
            amounts, residual = residual.fit_global((residual.slopes[:, None] * ramps[:, None].float()).flatten(0, 1))
            field = places - self.stated
            affine = torch.linalg.lstsq(ramps.flatten(1).T, field.flatten(1).T).solution.T
            bends = (field - torch.tensordot(affine, ramps, 1)) * rough
            step = torch.tensordot(amounts.view(2, 3), ramps, 1) + residual.smooth_field(bends) - bends
            places, weights = places + step.clamp(-most, most), residual.weights
        return places

    def _agreement(self, coarse: Tensor, low: Tensor, places: Tensor) -> float:
        seen = self.seen & self._is_clear(places)
        if seen.sum() < FEWEST_PIXELS:
            return 0.0
        first, second = (texture(each, seen).double() for each in (coarse, sample(low, places)))
        return agreement(first, second, seen.double(), REDUNDANCY)

    def _is_clear(self, places: Tensor) -> Tensor:
        return is_inside(places, self.clear.shape) & (sample(self.clear, places) > 0.9)

    def _blurred(self, image: Tensor, spread: float) -> Tensor:
        line = Blur.gaussian(spread * self.spacing).kernel.sum(0).cpu()
        return Blur(line[None])(Blur(line[:, None])(image))
