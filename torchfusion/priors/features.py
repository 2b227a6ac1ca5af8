"""Images computed from what the sharp sensors see, from which the prior mean is built."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ..core.blocks import row_strips
from ..core.linalg import running_sum
from ..core.randomness import normal
from ..core.spectra import Spectra
from ..core.tags import Stored
from ..operators.filters import blur, gradients
from ..operators.spectral import mix

# Chosen on 18 problems made from 7 public scenes.
HINGES = 128  # in each of the two non-linear families
CONTEXT_WIDTH = 1.5  # pixels
DETAIL_WIDTHS = (0.5, 1.5)  # the coarse image's pixels
FAINT_VARIANCE = 50.0  # in units of the noise's; whitening does not amplify a direction fainter than this
AT_ONCE = 2**22  # values of hinges; bounds the memory
HINGE_PIXELS = 2**12  # in a strip, whose hinges then stay in the cache


@dataclass(frozen=True)
class Hinges(Stored, tag="hinges"):
    """Random features |w . (z - z0)|, each folded at the value z0 of some pixel."""

    weights: Tensor
    biases: Tensor

    @staticmethod
    def draw(inputs: Tensor, generator: Generator) -> Hinges:
        pixels = inputs.flatten(1)
        weights = normal(pixels[:0].float(), generator, (HINGES, len(pixels))).to(pixels)  # the same in any dtype
        # Unusual pixels are few but carry much of the error, so the odds grow with the distance from the mean.
        odds = running_sum(pixels.square().sum(0).double(), 0)
        shares = torch.rand(HINGES, generator=generator, dtype=odds.dtype, device=odds.device)
        chosen = torch.searchsorted(odds, odds[-1] * shares)
        return Hinges(weights, -(weights * pixels[:, chosen].T).sum(1, keepdim=True))

    def __call__(self, inputs: Tensor, which: slice = slice(None)) -> Tensor:
        folded = torch.addmm(self.biases[which].to(inputs), self.weights[which].to(inputs), inputs.flatten(1))
        return folded.abs_().view(-1, *inputs.shape[1:])

    def lots(self, inputs: Tensor) -> Iterator[Tensor]:
        count = max(AT_ONCE // inputs[0].numel(), 1)
        return (self(inputs, slice(first, first + count)) for first in range(0, len(self.weights), count))


@dataclass(frozen=True)
class Features(Stored, tag="features"):
    """Four families, all functions of the guide: the sharp bands as a first estimate has denoised them.

    Gradients undo small shifts between bands. Details let fine and broad structure have different spectra. Hinges of a
    pixel's colour, and of its colour in context, tell materials apart.
    """

    centre: Tensor  # (guide bands,)
    whitener: Tensor  # makes faint differences of colour count as much as brightness
    softener: Tensor  # goes half as far
    colour: Hinges
    context: Hinges | None  # None leaves out the details too
    ratio: int

    @staticmethod
    def draw(guide: Tensor, ratio: int, generator: Generator, spatial: bool) -> Features:
        """`guide` is in units of its noise."""
        spectra = Spectra.of(guide)
        whitener, softener = (_whitener(spectra.covariance, power) for power in (1, 0.5))
        centred = guide - spectra.mean.to(guide)[:, None, None]
        colour = Hinges.draw(mix(whitener, centred), generator)
        context = Hinges.draw(_with_context(mix(softener, centred)), generator) if spatial else None
        return Features(spectra.mean, whitener, softener, colour, context, ratio)

    def linear(self, guide: Tensor) -> Tensor:
        """The guide itself, and a constant."""
        return F.pad(mix(self.whitener, self._centred(guide)), (0, 0, 0, 0, 0, 1), value=1)

    def __call__(self, guide: Tensor) -> Iterator[tuple[int, Tensor]]:
        """The feature images, a few at a time, each lot with the number of its family."""
        for family, (source, hinges) in enumerate(self._families(guide)):
            yield from ((family, lot) for lot in ([source] if hinges is None else hinges.lots(source)))

    def add_weighted(self, guide: Tensor, weights: Tensor, total: Tensor) -> Tensor:
        """Add the feature images, mixed by `weights`, to `total`."""
        sources = self._families(guide)
        for rows in row_strips(guide, pixels=HINGE_PIXELS):
            families = [source[:, rows] if hinges is None else hinges(source[:, rows]) for source, hinges in sources]
            for family, own in zip(families, weights.split([len(each) for each in families], 1), strict=True):
                total[:, rows] += mix(own, family)
        return total

    def _families(self, guide: Tensor) -> list[tuple[Tensor, Hinges | None]]:
        """Each family's images, or their inputs with the hinges that make them."""
        soft = mix(self.softener, self._centred(guide))
        colour = mix(self.whitener, self._centred(guide)), self.colour
        if self.context is None:
            return [(gradients(soft), None), colour]
        details = torch.cat([soft - blur(soft, width * self.ratio) for width in DETAIL_WIDTHS])
        return [(gradients(soft), None), (details, None), colour, (_with_context(soft), self.context)]

    def _centred(self, guide: Tensor) -> Tensor:
        return guide - self.centre.to(guide)[:, None, None]


def _with_context(image: Tensor) -> Tensor:
    return torch.cat([image, blur(image, CONTEXT_WIDTH)])


def _whitener(covariance: Tensor, power: float) -> Tensor:
    """covariance^(-power / 2), scaled to leave a total variance of 1."""
    values, vectors = torch.linalg.eigh(covariance)
    gains = (values + FAINT_VARIANCE + 1e-7 * values[-1]) ** (-power / 2)
    return vectors * (gains / ((values.clamp(min=0) + 1) * gains.square()).sum().sqrt()) @ vectors.T
