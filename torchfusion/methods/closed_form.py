"""The closed form of `kriging/` on any observations, and with error bars.

It takes two whole images and a separable blur. The stationary posterior, from which "adaptive" starts too, supplies
what other observations lack for that, and the spread of the error.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.blocks import allocate
from ..core.linalg import identity_like
from ..core.randomness import make_generator
from ..core.sharing import shared
from ..core.tags import Stored
from ..core.transforms import RealTransform
from ..estimation.exactness import exactness_of, projected
from ..estimation.spectral_model import SpectralModel, fit_spectral_model
from ..kriging.grids import Grids
from ..kriging.model import Kriged, Kriging, Pair, kriged
from ..model.likelihood import Likelihood, Term
from ..observations.images import Observation, Observations
from ..observations.nodata import bridge_bands
from ..operators.separable import BandedMatrix
from ..operators.spectral import mix
from ..priors.stationary import Matern
from ..priors.stationary_fit import fit_matern
from ..solvers.error_bars import error_variance
from ..solvers.error_model import ErrorModel, PosteriorError
from ..solvers.gaussian import GaussianPosterior
from .base import FIT_SEED, Estimate, Method, Run
from .guess import GuessWeights


@dataclass(frozen=True)
class StationaryModel(Stored, tag="stationary model"):
    spectral: SpectralModel
    matern: Matern
    exactness: float = 0  # 1 if the coarse image has no noise
    guess: GuessWeights | None = None
    kriging: Kriging | None = None  # a tiled run of an earlier release has none, and ends on the posterior's mean

    def posterior(self, observations: Observations) -> GaussianPosterior:
        return GaussianPosterior.stationary(Likelihood.of(observations, self.spectral), self.matern)


@dataclass(frozen=True)
class ClosedForm(Method[StationaryModel]):
    """Regression kriging, as in `FusionLayer`. It has no setting to tune.

    Gradients reach the images and learnable sensors, through all that is fitted too. Only the discrete choices are held
    fixed, such as the subspace's size. So `gradcheck` holds on `fuse` itself, in float64, with given sensors.
    """

    differentiable: ClassVar[bool] = True
    reconciles: ClassVar[bool] = True
    takes_guess: ClassVar[bool] = True

    @property
    def gives_std(self) -> bool:
        return True

    def estimate(self, observations: Observations, run: Run) -> Estimate:
        return _solve(observations, None)[0]

    def fit(self, observations: Observations, run: Run) -> StationaryModel:
        return _solve(observations, None)[1]

    def solve(self, observations: Observations, fitted: StationaryModel, run: Run) -> Estimate:
        return _solve(observations, fitted)[0]


def _fit(observations: Observations) -> StationaryModel:
    spectral = fit_spectral_model(observations)
    exactness = exactness_of(observations, spectral.subspace)
    return StationaryModel(spectral, fit_matern(observations, spectral, match_sharpest=True), exactness)


def _solve(observations: Observations, known: StationaryModel | None) -> tuple[Estimate, StationaryModel]:
    """Under the `known` model, or under one that is fitted to these observations."""
    fitted = known or _fit(observations)
    posterior, subspace, matern = fitted.posterior(observations), fitted.spectral.subspace, fitted.matern
    noise = fitted.spectral.noise_variance
    if known is not None and known.kriging is None:
        image = subspace.expand(_mean(posterior))
    else:
        image, kriging = _kriged(posterior, fitted)
        image, fitted = _FirstOrder.apply(image), replace(fitted, kriging=kriging)
    draw = PosteriorError(posterior, subspace.basis).draw
    diagnostics = {
        "subspace": len(subspace),
        "eigenvalues": subspace.eigenvalues,
        "covariance": matern.covariance.detach(),
        "offset": matern.offset,
        "power": matern.power,
    }
    if observations.guess is not None:
        weights = fitted.guess or GuessWeights.fit(observations, noise, image, _variance(posterior, fitted, image))
        image, fitted = weights.blend(observations, image), replace(fitted, guess=weights)
        diagnostics |= weights.diagnostics
    image = projected(image, observations, fitted.exactness)
    return Estimate(image, noise, draw=draw, diagnostics=diagnostics), fitted


def _mean(posterior: GaussianPosterior) -> Tensor:
    return posterior.mean(step=posterior.mean_without_holes() if posterior.likelihood.has_nodata else None)


def _kriged(posterior: GaussianPosterior, fitted: StationaryModel) -> tuple[Tensor, Kriging]:
    observations = posterior.likelihood.observations
    coarse = observations.coarse
    grids = shared((coarse.spatial, coarse.image.dtype), lambda: _grids(coarse))
    found = kriged(_pair(posterior, fitted), grids, fitted.kriging)
    return observations.lift_image(_assembled(found, grids))[: observations.bands], found.model


def _pair(posterior: GaussianPosterior, fitted: StationaryModel) -> Pair:
    """The coarse image, and all the others as one."""
    likelihood, observations = posterior.likelihood, posterior.likelihood.observations
    spatial, like, terms = observations.coarse.spatial, observations.coarse.image, likelihood.ordered
    images = [term.observation.image for term in terms]
    if not (likelihood.two_grids and spatial.by_matrices and all(item.valid_bands.all() for item in observations)):
        mean = _mean(posterior)
        images = [_completed(term, term is likelihood.coarse, mean, fitted).to(like) for term in terms]
    coarse, *others = (_noise(term).to(like) for term in terms)
    lifting = observations.lift(identity_like(likelihood.coarse.variance))
    return Pair(
        images[0][None],
        torch.cat(images[1:])[None],
        (coarse[None], torch.cat(others)[None]),
        lambda batch: spatial.matrices(batch[0])[None],
        torch.cat([term.observation.respond(lifting) for term in terms[1:]]).to(like),
    )


def _assembled(found: Kriged, grids: Grids) -> Tensor:
    """In strips and by the band of D C, so that the cost grows as the pixels do. Gradients take it whole."""
    if found.dual.requires_grad:
        return found.image(grids)[0]
    cross, least = grids.cross, torch.finfo(found.dual.dtype).eps
    down, across = (BandedMatrix(each.where(each.abs() > least * each.max(), 0)[0, 0].T) for each in cross)
    wide, start = across.along_columns(found.dual), 0
    scene = allocate(wide, (found.model.mean.shape[1], cross.rows.shape[3], wide.shape[3]))
    for used, block in down.blocks:
        rows = slice(start, start := start + len(block))
        mixing, channels = found.factors(block @ wide[:, :, used], rows)
        torch.mm(mixing[0], channels[0].flatten(1), out=scene[:, rows].flatten(1))
    return scene


def _completed(term: Term, is_coarse: bool, mean: Tensor, fitted: StationaryModel) -> Tensor:
    """The image as it would be with no nodata, and with the separable D if it is the coarse one, or else with none."""
    item = term.observation
    made = mix(term.mixing, item.spatial.matrices(mean) if is_coarse else mean)
    made = made + item.respond(fitted.spectral.subspace.mean).to(made)[:, None, None]
    if is_coarse or item.spatial.identity:
        return made + term.residual(mean) * term.variance.sqrt().to(made)[:, None, None]
    return made


def _noise(term: Term) -> Tensor:
    """Its deviation over the whole completed image. What the posterior has filled in has none."""
    item = term.observation
    share = item.counts / item.image[0].numel()
    return bridge_bands(term.variance * share, item.valid_bands).sqrt()


def _grids(coarse: Observation) -> Grids:
    matrices, like = coarse.spatial.matrices, coarse.image
    rows, columns = matrices.rows[None, None], matrices.columns[None, None]
    return Grids.of(rows, columns, lambda size: RealTransform(size, False, like.device), like.dtype)


@torch.no_grad()
def _variance(posterior: GaussianPosterior, fitted: StationaryModel, image: Tensor) -> Tensor:
    """The error that a guess is weighed against."""
    errors = ErrorModel(posterior, fitted.spectral.subspace.basis[: len(image)])
    least = errors.posterior_variance(make_generator(image.device, FIT_SEED)).to(image)
    return error_variance(posterior, least, image, fitted.exactness)[0]


class _FirstOrder(torch.autograd.Function):
    """The identity. It refuses a second derivative, which implicit solves and equal eigenvalues would get wrong."""

    @staticmethod
    def forward(context: Any, image: Tensor) -> Tensor:
        context.save_for_backward(image)
        return image.clone() if image.requires_grad else image

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return gradient
        # `once_differentiable` is not tied to the inputs, so `autograd.grad` would pass it by, and give a wrong answer.
        (tie := 0 * (gradient + context.saved_tensors[0])).register_hook(_refuse_second_derivative)
        return gradient + tie


def _refuse_second_derivative(gradient: Tensor) -> None:
    raise RuntimeError('"closed_form" has first derivatives only; for a second, use FusionLayer or DataConsistency')
