"""The spectral subspace X = mean + basis U, with K coefficient images in U, by noise-adjusted PCA.

The basis is Lambda^1/2 times the leading eigenvectors of Lambda^-1/2 cov(Y) Lambda^-1/2, with the noise Lambda.
See Lee, Woodyatt and Berman (1990), "Enhancement of high spectral resolution remote-sensing data by a noise-adjusted
principal components transform".
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.linalg import running_sum
from ..core.spectra import Spectra
from ..core.tags import Stored
from ..observations.images import Observation, Observations
from ..observations.nodata import bridge_bands
from ..operators.spectral import mix, mix_stack

# Past this ratio of signal to noise variance, the solves need float64: float32's rounding nears the noise.
FLOAT32_DYNAMIC_RANGE = 5e6


@dataclass(frozen=True)
class Subspace(Stored, tag="subspace"):
    """Principal components of the coarse image. Their unit is the noise, so nothing depends on the data's units."""

    mean: Tensor  # (bands,), float64
    basis: Tensor  # (bands, K), float64: the paper's V^T, scaled by each band's noise
    projector: Tensor  # (K, coarse bands), float64: from centred spectra to coefficients with unit noise
    eigenvalues: Tensor  # of every component, kept or not, from the largest down
    dtype: torch.dtype  # what the coefficients are computed in
    bands: int | None = None  # of the result, where the scene has further channels

    def __len__(self) -> int:
        return self.basis.shape[1]

    def expand(self, coefficients: Tensor) -> Tensor:
        """The result, (bands, height, width), in the dtype of `coefficients`."""
        image = mix_stack(self.basis[: self.bands], coefficients)
        mean = self.mean[: self.bands, None, None].to(image)
        return image + mean if image.requires_grad else image.add_(mean)  # in place, autograd would copy it twice

    def project(self, coarse: Observation) -> Tensor:
        """The coarse image's coefficients, on its own grid. A band without data counts as the mean."""
        centred = coarse.image.to(self.dtype) - coarse.respond(self.mean).to(self.dtype)[:, None, None]
        return mix(self.projector * coarse.valid_bands, centred)


def fit_subspace(observations: Observations, noise_variance: Tensor, size: int | float | None = None) -> Subspace:
    """PCA of the coarse image, whose noise has `noise_variance`.

    `size` is K, or a share of the variance to keep (0.99 is the paper's rule). By default K counts the components
    above the noise, and is at least one more than the other images have bands.
    """
    coarse = observations.coarse
    spectra = Spectra.of(coarse.image, coarse.complete)
    # A constant band is left out, and so comes back as it was.
    varying = coarse.valid_bands & (spectra.covariance.diagonal() > 1e-24 * spectra.mean.square())
    used = (varying if varying.any() else coarse.valid_bands).nonzero()[:, 0]
    kept, deviation = spectra.of_bands(used), noise_variance[used].sqrt()
    eigenvalues, vectors = kept.principal_components(noise_variance[used])
    if size is None:
        size = max(kept.count_above_noise(eigenvalues), 1 + max(len(other.image) for other in observations.others))
    elif size < 1:
        variances = running_sum(torch.linalg.eigvalsh(kept.covariance.detach()).flip(0), 0)
        size = 1 + int((variances < size * variances[-1]).sum())
    vectors = vectors[:, : int(size)]
    empty = vectors.new_zeros(len(coarse.image), vectors.shape[1])
    basis = empty.index_copy(0, used, vectors * deviation[:, None])
    stiff = eigenvalues[0] > FLOAT32_DYNAMIC_RANGE
    return Subspace(
        observations.lift(bridge_bands(spectra.mean, coarse.valid_bands)),
        observations.lift(bridge_bands(basis, coarse.valid_bands)),
        empty.index_copy(0, used, vectors / deviation[:, None]).T,
        eigenvalues.detach(),
        torch.float64 if stiff else coarse.image.dtype,
        observations.bands,
    )
