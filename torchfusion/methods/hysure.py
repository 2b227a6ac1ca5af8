"""HySure: Simões et al. (2015), "A convex formulation for hyperspectral image superresolution via subspace-based
regularization".
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..core.linalg import identity_like
from ..core.tags import Stored
from ..core.transforms import RealTransform, laplacian
from ..observations.images import Observations
from ..operators.blur import fold_indices
from ..operators.psf import PSF
from ..operators.spectral import mix
from .base import Estimate, PeakMemory, Run
from .guide import quantile
from .linear_pair import LinearPair, PairMethod, vertex_components

# As in the authors' demos:
PEAK = 0.999  # the quantile of each band that becomes 1
VCA_RUNS = 20
LAMBDA_PAN, LAMBDA_MS = 1e-2, 5e-4


@dataclass(frozen=True)
class ScaledBasis(Stored, tag="scaled basis"):
    coarse_peaks: Tensor  # (bands, 1, 1)
    sharp_peaks: Tensor
    basis: Tensor  # E, (bands, K), of the scaled bands


@dataclass(frozen=True)
class HySure(PairMethod[ScaledBasis]):
    """HySure: the scene is E X, with endmembers E from VCA and the X that minimises

        |Y - D E X|^2 / 2  +  lambda_m |Z - R E X|^2 / 2  +  lambda_phi TV(X).

    TV is the vector total variation. Each band of the coarse image Y and the sharp one Z is first scaled by its 0.999
    quantile, as in the authors' demos. Their last projection on the singular vectors is left out. Unless the blur wraps
    around, the scene gets a margin, so that opposite borders do not mix.

    Args:
        subspace: The columns of E (the paper's L_s), or all the bands if there are fewer.
        lambda_phi: The regularisation weight. By default the authors': 1e-2 for one sharp band, and 5e-4 for more. The
            first smooths a four-band scene of low contrast too much: try 1e-4 there.
        lambda_m: The weight of the sharp image.
        mu: The penalty of ADMM.
        iterations: Of ADMM.

    Raises:
        ValueError: If a setting is not positive, or a count not whole.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
        >>> tf.fuse(tf.simulate(torch.rand(4, 16, 16), sensors, 40), sensors, method=tf.HySure(3, 1e-3)).image.shape
        torch.Size([4, 16, 16])
    """

    subspace: int = 10
    lambda_phi: float | None = None
    lambda_m: float = 1
    mu: float = 0.05
    iterations: int = 200

    @property
    def peak_memory(self) -> PeakMemory:
        return PeakMemory(1.5, 0, 26 * self.subspace)

    def fit(self, observations: Observations, run: Run) -> ScaledBasis:
        pair = LinearPair.of(observations)
        coarse_peaks, sharp_peaks = _peaks(pair.coarse, pair.valid), _peaks(pair.sharp, observations.sharp.has_data)
        basis = vertex_components(pair.coarse / coarse_peaks, pair.valid, self.subspace, VCA_RUNS)
        return ScaledBasis(coarse_peaks, sharp_peaks, basis)

    def solve(self, observations: Observations, fitted: ScaledBasis, run: Run) -> Estimate:
        pair, spatial, (height, width) = LinearPair.of(observations), observations.coarse.spatial, observations.size
        spectra = fitted.coarse_peaks[:, 0] * fitted.basis
        mixing = pair.response @ spectra / fitted.sharp_peaks[:, 0]
        # The FFT wraps around. Unless the sensor does too, the scene gets a margin that only the sharp image covers.
        margin = 0 if spatial.periodic else spatial.reach + spatial.ratio
        rows, columns = (
            fold_indices(torch.arange(-margin, length + margin, device=mixing.device), length, spatial.padding)
            for length in (height, width)
        )
        sharp = (pair.sharp / fitted.sharp_peaks)[:, rows][:, :, columns]
        down, across = (spatial.ratio * lines + margin for lines in pair.valid.nonzero().T)
        coarse = (pair.coarse / fitted.coarse_peaks)[:, pair.valid]
        image = self._salsa(coarse, down * len(columns) + across, sharp, fitted.basis, mixing, spatial.psf)
        return Estimate(observations.lift_image(mix(spectra, image[:, margin:, margin:][:, :height, :width])))

    def _salsa(self, coarse: Tensor, indices: Tensor, sharp: Tensor, basis: Tensor, mixing: Tensor, psf: PSF) -> Tensor:
        """ADMM on V = (X blurred, X, its two differences). The pixels of `coarse` lie at these flat `indices`."""
        size = sharp.shape[1:]
        rows, columns = RealTransform((size[0], size[1]), True, sharp.device).frequencies()
        frequencies = rows, columns[: size[1] // 2 + 1]
        blur = psf.transfer(*frequencies).to(sharp.dtype.to_complex())
        inverse = 1 / (blur.abs().square() + 1 + laplacian(*frequencies).to(sharp))
        coarse_gain, sharp_gain = _ridge(basis, self.mu).to(sharp), _ridge(mixing, self.mu / self.lambda_m)
        basis = basis.to(sharp)
        threshold = (self.lambda_phi or (LAMBDA_PAN if len(sharp) == 1 else LAMBDA_MS)) / self.mu
        split, dual = sharp.new_zeros(2, 4, basis.shape[1], *size)
        for _ in range(self.iterations):
            blurred, plain, down, across = split.add_(dual)
            plain += down.roll(1, 1) - down + across.roll(1, 2) - across
            spectrum = (rfft2(blurred) * blur.conj() + rfft2(plain)) * inverse
            image = irfft2(spectrum, size)
            differences = (image.roll(-1, axis) - image for axis in (1, 2))
            wanted = torch.stack([irfft2(spectrum * blur, size), image, *differences]).sub_(dual)
            # Each proximal step, less its argument, is the new multiplier.
            dual[0].flatten(1)[:, indices] = coarse_gain @ (coarse - basis @ wanted[0].flatten(1)[:, indices])
            dual[1] = mix(sharp_gain, sharp - mix(mixing, wanted[1]))
            dual[2:] = wanted[2:] * -(threshold / wanted[2:].square().sum((0, 1)).sqrt()).clamp(max=1)
            split = wanted.add_(dual)
        return image


def _peaks(image: Tensor, valid: Tensor) -> Tensor:
    peaks = quantile(image.abs(), PEAK, valid)
    return peaks.where(peaks > 0, 1)


def _ridge(matrix: Tensor, penalty: float) -> Tensor:
    """(A^T A + penalty)^-1 A^T"""
    gram = matrix.T @ matrix
    return torch.linalg.solve(gram + penalty * identity_like(gram), matrix.T)
