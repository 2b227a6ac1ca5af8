"""CNMF: Yokoya, Yairi and Iwasaki (2012), "Coupled nonnegative matrix factorization unmixing for hyperspectral and
multispectral data fusion".
"""

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor
from torch.linalg import multi_dot

from ..core.linalg import quotient
from ..core.tags import Stored
from ..observations.images import Observations
from ..operators.spectral import mix
from .base import Estimate, PeakMemory, Run
from .linear_pair import LinearPair, PairMethod, vertex_components

# As in the authors' code:
ITERATIONS_PAN, ITERATIONS_MS = 75, 200
FEW_BANDS = 3  # a sharp image with no more does not move its endmembers, nor does the coarse one then its abundances
USUAL_MEAN = 0.7455  # in their rule for delta

TINY = 1e-12  # the least of any factor. Updates never leave zero, and subnormal numbers are slow.


@dataclass(frozen=True)
class Vertices(Stored, tag="vertices"):
    peak: float  # of the coarse image, which becomes 1
    endmembers: Tensor  # (bands, P), from VCA


@dataclass(frozen=True)
class CNMF(PairMethod[Vertices]):
    """CNMF: the scene is W H, with non-negative endmembers W and abundances H that sum to about 1.

    The two images are unmixed in turn, by multiplicative updates: the sharp one from R W, and the coarse one from D H.
    The result's `diagnostics` hold W as "endmembers", (bands, P), and H as "abundances", (P, height, width). A
    warped coarse image is fused in its own frame, and they then lie on that frame's grid.

    Unlike the authors' code, it reduces the abundances by the sensor's blur and not by a fixed Gaussian, runs every
    update with no test of convergence, and does not raise P to the virtual dimensionality. In tiles, each refines the
    shared endmembers by itself.

    Args:
        endmembers: P, or the number of bands if that is less.
        iterations: Of each unmixing (the paper's I_in). By default the authors': 75 for one sharp band, else 200.
        rounds: Of unmixing both images (I_out).
        delta: The weight of the sum to 1, for a coarse image with a maximum of 1. By default the authors':
            2 sqrt(mean of the sharp image / 0.7455) / (sharp bands)^3.

    Raises:
        ValueError: If a setting is not positive, or a count not whole.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
        >>> result = tf.fuse(tf.simulate(torch.rand(4, 16, 16), sensors, 40), sensors, method=tf.CNMF(endmembers=3))
        >>> result.diagnostics["abundances"].shape
        torch.Size([3, 16, 16])
    """

    endmembers: int = 30
    iterations: int | None = None
    rounds: int = 1
    delta: float | None = None

    @property
    def peak_memory(self) -> PeakMemory:
        return PeakMemory(1.5, 0, 5 * self.endmembers)

    def fit(self, observations: Observations, run: Run) -> Vertices:
        pair = LinearPair.of(observations)
        coarse = pair.coarse.clamp(min=0)
        peak = float(coarse.max()) or 1
        return Vertices(peak, vertex_components(coarse / peak, pair.valid, self.endmembers))

    def solve(self, observations: Observations, fitted: Vertices, run: Run) -> Estimate:
        pair, spatial = LinearPair.of(observations), observations.coarse.spatial
        units = quotient(pair.response.new_ones(()), pair.response.abs().sum(1)).diag()  # to the coarse image's
        coarse, sharp = ((image / fitted.peak).clamp(min=0) for image in (pair.coarse, mix(units, pair.sharp)))
        response, endmembers = (units @ pair.response).to(coarse), fitted.endmembers.to(coarse)
        steps = self.iterations or (ITERATIONS_PAN if len(sharp) == 1 else ITERATIONS_MS)
        delta = self.delta or 2 * (float(sharp.mean()) / USUAL_MEAN) ** 0.5 / len(sharp) ** 3
        many = len(sharp) > FEW_BANDS

        count = endmembers.shape[1]
        abundances = coarse.new_full((count, *coarse.shape[1:]), 1 / count)
        endmembers, abundances = _unmix(coarse, endmembers, abundances, delta, "H" * 3 * steps + "WH" * steps)
        abundances = spatial.interpolate(abundances)
        for _ in range(self.rounds):
            updates = "H" * steps + ("WH" if many else "H") * steps
            abundances = _unmix(sharp, response @ endmembers, abundances, delta, updates)[1]
            updates = "W" * steps + ("HW" if many else "W") * steps
            degraded = spatial(abundances)[:, pair.valid]
            endmembers = _unmix(coarse[:, pair.valid], endmembers, degraded, delta, updates)[0]
        endmembers = observations.lift(fitted.peak * endmembers.double()).to(coarse)
        return Estimate(mix(endmembers, abundances), diagnostics={"endmembers": endmembers, "abundances": abundances})


def _unmix(image: Tensor, endmembers: Tensor, abundances: Tensor, delta: float, updates: str) -> tuple[Tensor, Tensor]:
    """Lee and Seung's updates of image = W H, one for each letter of `updates`.

    A further band, which is `delta` in every pixel and every endmember, draws the sums of H to 1.
    """
    pixels = F.pad(image.flatten(1), (0, 0, 0, 1), value=delta)
    w, h = F.pad(endmembers.clamp(min=TINY), (0, 0, 0, 1), value=delta), abundances.flatten(1).clamp(min=TINY)
    for factor in updates:
        if factor == "H":
            h.div_(multi_dot([w.T, w, h])).mul_(w.T @ pixels).clamp_(min=TINY)
        else:
            w[:-1].div_(multi_dot([w[:-1], h, h.T])).mul_(pixels[:-1] @ h.T).clamp_(min=TINY)
    return w[:-1], h.view(abundances.shape)
