"""R-FUSE: Wei et al. (2016), "Robust fast fusion of multiband images based on solving a Sylvester equation"."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.conjugate_gradients import conjugate_gradients
from ..core.linalg import diagonalise_together, eigh
from ..core.spectra import Spectra
from ..core.tags import Stored
from ..estimation.spectral_model import fit_spectral_model
from ..observations.images import Observation, Observations
from ..operators.spectral import mix
from ..solvers.modes import CoarseModes
from .base import Estimate, Run
from .injection import InjectionImages
from .linear_pair import LinearPair, PairMethod

TOLERANCE, MOST_STEPS = 1e-6, 100  # of conjugate gradients
JITTER = 1e-6  # of the noise variance. It keeps Sigma invertible where the coarse image is flat.


@dataclass(frozen=True)
class Sylvester(Stored, tag="Sylvester equation"):
    """In channels V with X = basis V, where the equation is  (D^T D + lambda) V = D^T projector Y + lambda V0."""

    basis: Tensor  # (bands, K)
    projector: Tensor  # (K, bands)
    gain: Tensor  # (K, sharp bands): V0 is the prior mean, plus this times what that leaves of Z
    eigenvalues: Tensor  # lambda, (K,)


@dataclass(frozen=True)
class RFUSE(PairMethod[Sylvester]):
    """R-FUSE with its Gaussian prior: X = H U, where U solves a Sylvester equation and so minimises

        |Y - D H U|^2 / s_Y  +  |Z - R H U|^2 / s_Z  +  |U - U0|^2 / Sigma.

    H holds the leading singular vectors of the coarse image Y, Sigma is its covariance along them, and U0 is Y
    interpolated. The noise variances s are `fuse`'s `noise_variance`, given or estimated; the paper takes them as
    known, and the authors' code as 1.

    U0 is the polynomial interpolation, where that code has a spline. Its routine that sets Sigma is not readable, and
    it keeps 15 components. Eigenvectors along each axis replace the FFT, so any border is exact. With nodata, or a blur
    that is not separable, they precondition conjugate gradients.

    Args:
        subspace: The columns of H, or all the bands if there are fewer.

    Raises:
        ValueError: If `subspace` is not a whole number above 0.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
        >>> tf.fuse(tf.simulate(torch.rand(4, 16, 16), sensors, 40), sensors, method=tf.RFUSE(subspace=3)).image.shape
        torch.Size([4, 16, 16])
    """

    subspace: int = 10

    def fit(self, observations: Observations, run: Run) -> Sylvester:
        pair = LinearPair.of(observations)
        variances = zip(observations, fit_spectral_model(observations).noise_variance, strict=True)
        noise = {id(item): variance.where(item.valid_bands, variance.max()) for item, variance in variances}
        spectra = Spectra.of(pair.coarse, pair.valid)
        vectors = eigh(spectra.products)[1][:, : self.subspace]
        weighted, mixing = vectors.T / noise[id(observations.coarse)], pair.response @ vectors
        from_sharp = mixing.T / torch.cat([noise[id(other)] for other in observations.others])
        from_coarse = weighted @ vectors  # the precision that it gives a spectrum, (K, K)
        prior = vectors.T @ spectra.covariance @ vectors + JITTER * from_coarse.inverse()
        eigenvalues, turn = diagonalise_together(from_coarse, from_sharp @ mixing + prior.inverse())
        return Sylvester(vectors @ turn, turn.T @ weighted, turn.T @ from_sharp / eigenvalues[:, None], eigenvalues)

    def solve(self, observations: Observations, fitted: Sylvester, run: Run) -> Estimate:
        pair, spatial = LinearPair.of(observations), observations.coarse.spatial
        coarse = mix(fitted.projector, pair.coarse.double())
        channels = InjectionImages(observations).expand(coarse)
        channels += mix(fitted.gain, pair.sharp - mix(pair.response @ fitted.basis, channels))
        channels += _woodbury(observations.coarse, fitted.eigenvalues[:, None, None], coarse - spatial(channels))
        return Estimate(observations.lift_image(mix(fitted.basis, channels.to(pair.coarse))))


def _woodbury(coarse: Observation, eigenvalues: Tensor, residual: Tensor) -> Tensor:
    """D^T (D D^T + lambda)^-1 residual, within the valid mask of the `coarse` image.

    The paper diagonalises D D^T by the FFT. Its eigenvectors along each axis do that for any border. They solve it in
    one step, unless there is nodata or the blur is not separable.
    """
    spatial, valid, modes = coarse.spatial, coarse.has_data, CoarseModes(coarse)
    power = modes.eigenvalues + eigenvalues
    dual, _ = conjugate_gradients(
        lambda dual: valid * (spatial(spatial.adjoint(dual)) + eigenvalues * dual),
        valid * residual,
        lambda image: valid * modes.synthesise(modes.analyse(image) / power),
        TOLERANCE,
        MOST_STEPS,
    )
    return spatial.adjoint(dual)
