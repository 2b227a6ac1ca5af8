"""The posterior covariance under a stationary prior, by Woodbury's identity in Fourier space.

(P + B (x) D^T D)^-1 = P^-1 - P^-1 D^T (B^-1 + D P^-1 D^T)^-1 D P^-1, where P holds the prior and the sharp images.
For one band, see Zhao et al. (2016), "Fast single image super-resolution using a new analytical solution for l2-l2
problems".
"""

import torch
from torch import Tensor

from ..core.blocks import allocate, channel_groups, row_strips
from ..core.pixel_matrices import apply, mirror_
from ..core.transforms import laplacian
from ..model.likelihood import Likelihood, Term
from ..operators.spectral import mix, mix_stack
from ..priors.stationary import Matern
from .borders import Embedding
from .channels import MATRIX_PIXELS, ChannelBasis, inverse_capacitance
from .coarse_holes import CoarseHoles

ROUNDING_GUARD = 100  # keeps the rounding error of the solve near 1%, where it would be more


class FourierSolver:
    """Applies the inverse of  Sigma^-1 (x) stiffness + A (x) I + B (x) D^T D,  where D is the coarse image's.

    The basis of `channels` makes the first two terms diagonal. The third couples only the frequencies that alias to the
    same coarse one, which leaves one K x K system per coarse frequency. `exact` says whether that is the posterior's
    precision; where it is not, this is its preconditioner.
    """

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood, matern: Matern) -> None:
        observations, coarse = likelihood.observations, likelihood.coarse
        spatial, dtype = coarse.observation.spatial, coarse.target.dtype
        self.exact = observations.periodic and likelihood.two_grids
        self.embedding = None if observations.periodic else Embedding(observations.size, spatial, dtype)
        self.size = observations.size if self.embedding is None else self.embedding.size
        self.ratio = coarse.observation.ratio
        rows = torch.fft.fftfreq(self.size[0], dtype=torch.float64, device=coarse.target.device)
        columns = torch.fft.rfftfreq(self.size[1], dtype=torch.float64, device=coarse.target.device)

        self.laplacian = laplacian(rows, columns).to(dtype)
        self.channels = ChannelBasis(likelihood, matern)
        precision = matern.stiffness(rows, columns).to(dtype)
        for term in likelihood.others:
            precision = precision + self.channels.weights(term).to(dtype) * _mean_gain(term, rows, columns).to(dtype)
        # Woodbury's subtraction loses a digit for each by which the coarse image outweighs the rest. At the lowest
        # frequencies that can be all of float32's, and conjugate gradients then stop at a wrong answer.
        guard = ROUNDING_GUARD * torch.finfo(dtype).eps * self.channels.weights(coarse)
        self.variance = precision.maximum(guard.to(dtype) * _mean_gain(coarse, rows, columns).to(dtype)).reciprocal_()
        self.transfer = spatial.psf.transfer(rows, columns).to(torch.promote_types(dtype, torch.complex64))
        self.conjugate = self.transfer.conj_physical()
        power = self._fold(self.variance * (self.transfer * self.conjugate).real)
        self.gain = _coarse_gain(coarse.whitened_mixing @ self.channels.basis, power)
        self.holes, has_data = None, coarse.observation.has_data
        if not spatial.identity and has_data.any() and not has_data.all():
            grid = self.size[0] // self.ratio, self.size[1] // self.ratio
            self.holes = CoarseHoles(~has_data, self.gain.diagonal().movedim(-1, 0), grid)

    def solve_channels_(self, rhs: Tensor, scale: Tensor | None = None) -> Tensor:
        """In place, in the basis of `channels`. A `scale` multiplies both the right-hand side and the solution."""
        groups, spectra, folded = channel_groups(rhs), [], []
        for group in groups:
            image = rhs[group] if scale is None else rhs[group] * scale[group]
            spectra.append(torch.fft.rfft2(image if self.embedding is None else self.embedding.adjoint(image)))
            folded.append(self._fold((spectra[-1] * self.variance[group]).mul_(self.transfer)))
        correction = self._gained(torch.cat(folded))
        if self.holes is not None:
            correction -= self._gained(self.holes(correction))
        by_alias = (self.ratio, -1)
        for group in reversed(groups):
            spectrum, aliases = spectra.pop(), self._unfold(correction[group])[:, None]
            spectrum.unflatten(1, by_alias).addcmul_(aliases, self.conjugate.unflatten(0, by_alias), value=-1)
            image = torch.fft.irfft2(spectrum.mul_(self.variance[group]), s=self.size)
            image = image if self.embedding is None else self.embedding.crop_(image)
            torch.mul(image, 1 if scale is None else scale[group], out=rhs[group])
        return rhs

    def difference_covariance(self) -> Tensor:
        """(K, K), float64: that of the difference between two neighbouring pixels, away from any border."""
        weighted = self.variance * self.laplacian / 2  # a difference has half the Laplacian's power
        power = (self.transfer * self.conjugate).real / self.ratio**2
        count = self.size[1] // self.ratio
        # The columns that a half spectrum leaves out mirror all but its first and, of an even count, its last.
        shares = torch.where(2 * torch.arange(count // 2 + 1, device=power.device) % count == 0, 1, 2)
        shares = shares.double() / (count * self.size[0] // self.ratio)
        covariance = (self._fold(weighted).double() * shares).sum((1, 2)).diag()
        for index, gain in enumerate(self.gain):
            revealed = self._fold(self.variance[: index + 1] * (weighted[index] * power)).mul_(gain[: index + 1])
            covariance[index, : index + 1] -= (revealed.double() * shares).sum((1, 2))
        return self.channels.basis @ mirror_(covariance) @ self.channels.basis.T

    def _gained(self, coarse: Tensor) -> Tensor:
        return torch.complex(*(apply(self.gain, part.contiguous()) for part in (coarse.real, coarse.imag)))

    def _fold(self, half: Tensor) -> Tensor:
        """The mean over aliases, from the half spectrum of a real image to the half spectrum on the coarse grid."""
        by_row = half.unflatten(1, (self.ratio, -1)).sum(1)
        whole = _whole_spectrum(by_row, self.size[1]).unflatten(2, (self.ratio, -1))
        return whole[..., : whole.shape[-1] // 2 + 1].sum(2) / self.ratio**2

    def _unfold(self, coarse: Tensor) -> Tensor:
        """A coarse half spectrum, repeated along the columns of the fine half spectrum."""
        whole = _whole_spectrum(coarse, self.size[1] // self.ratio)
        return whole.repeat(1, 1, self.ratio // 2 + 1)[..., : self.size[1] // 2 + 1]


def _whole_spectrum(half: Tensor, width: int) -> Tensor:
    """The columns that `rfft2` leaves out, restored by conjugate symmetry."""
    return torch.cat([half, half[..., 1 : (width + 1) // 2].flip(1, 2).roll(1, 1).conj()], -1)


def _mean_gain(term: Term, rows: Tensor, columns: Tensor) -> Tensor:
    """The diagonal of D^T D in Fourier space: all of it at full resolution, and all but the aliasing below."""
    spatial = term.observation.spatial
    return rows.new_ones(()) if spatial.identity else (spatial.psf.transfer(rows, columns).abs() / spatial.ratio) ** 2


def _coarse_gain(mixing: Tensor, power: Tensor) -> Tensor:
    """(B^-1 + diag(power))^-1 at each coarse frequency, (K, K, rows, columns). B = mixing^T mixing may be singular."""
    root, gain = torch.linalg.qr(mixing, mode="r").R, allocate(power, (len(power), *power.shape))
    for rows in row_strips(power, pixels=MATRIX_PIXELS):
        inverse = inverse_capacitance(root, power[:, rows])
        half = mix_stack(root.T, inverse.flatten(2)).view(*root.T.shape, *inverse.shape[2:])
        for index, row in enumerate(half):
            gain[index, :, rows] = mix(root.T, row)
    return gain
