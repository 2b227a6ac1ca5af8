"""Weighted statistics shared by the fits. Values are (variables, pixels)."""

from __future__ import annotations

import torch
from torch import Tensor

from ..core.linalg import eigh

JITTER = 1e-10  # on unit variances: keeps noise-free data solvable, yet is above float32's rounding
_OUTLIER = 8.0  # median errors at which Tukey's biweight reaches 0; the textbook's 95% efficiency is at 7


def centred(values: Tensor, weights: Tensor) -> Tensor:
    """Values less their weighted mean, scaled so that `x @ x.T` is the weighted covariance."""
    weights = weights / weights.sum()
    return (values - (values @ weights)[..., None]).mul_(weights.sqrt())


def with_jitter(covariance: Tensor, jitter: float = JITTER) -> Tensor:
    return covariance + jitter * torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)


def unpredictable_variance(values: Tensor) -> Tensor:
    """Per band, the variance that the other bands do not explain: its noise, if the bands are many."""
    bands, pixels = values.shape
    variance = values.var(1).clamp(min=torch.finfo(values.dtype).tiny ** 0.5)
    standard = (values - values.mean(1, keepdim=True)) / (variance[:, None] * pixels).sqrt()
    correlation = standard @ standard.T
    stride = -(-2 * bands // pixels)  # with few pixels, interleaved groups of bands keep each regression determined
    share = torch.empty_like(variance)
    for start in range(min(stride, bands)):
        group = with_jitter(correlation[start::stride, start::stride])
        share[start::stride] = pixels / max(pixels - len(group), 1) / torch.linalg.inv(group).diagonal()
    return variance * share


def components(image: Tensor, seen: Tensor, count: int, of: Tensor | None = None, keep_zero: bool = False) -> Tensor:
    """The first principal components of the noise-whitened image, each of unit variance; or the same `of` another."""
    values = image[:, seen]
    mean, scale = values.mean(1, keepdim=True), unpredictable_variance(values).sqrt()[:, None]
    white = (values - mean) / scale
    variances, directions = torch.linalg.eigh(white @ white.T / white.shape[1])
    variances, directions = variances[-count:], directions[:, -count:]
    projection = directions / (variances + JITTER * variances[-1] + JITTER).sqrt() / scale
    image = image if of is None else of
    return (projection.T.to(image) @ (image.flatten(1) - mean.to(image) * (not keep_zero))).unflatten(
        1, image.shape[1:]
    )


def non_negative_fits(products: Tensor, targets: int) -> Tensor:
    """(targets, regressors): least squares with weights >= 0, from the mean `products` of all, the targets last."""
    from scipy.optimize import nnls

    # Any square root of the mean products has the same least-squares fits as the pixels themselves.
    values, vectors = eigh(products)
    root = (vectors * values.clamp(min=0).sqrt()).T.cpu().numpy()
    fits = (nnls(root[:, :-targets], target, maxiter=100 * len(root))[0] for target in root[:, -targets:].T)
    return torch.stack([products.new_tensor(fit) for fit in fits])


def prediction_errors(targets: Tensor, predictors: Tensor, weights: Tensor) -> Tensor:
    """Per pixel, the error of a weighted regression that did not see that pixel, over its predicted size."""
    weights = weights / weights.sum()
    design = torch.cat([predictors, torch.ones_like(predictors[:1])])
    solved = torch.linalg.inv(with_jitter(design * weights @ design.T)) @ design
    distance = (solved * design).sum(0)
    kept = (1 - distance * weights).clamp(min=1e-3)  # 1 - leverage
    errors = targets - (targets * weights @ solved.T) @ design
    return errors / (kept.square() + kept * distance * weights.max()).sqrt()


def squared_distance(errors: Tensor, typical: Tensor, weights: Tensor) -> Tensor:
    """The squared Mahalanobis length of each error, under the weighted covariance of the `typical` ones."""
    covariance = with_jitter(typical * weights @ typical.T / weights.sum())
    return (errors * (torch.linalg.inv(covariance) @ errors)).sum(0)


def robust_weights(squared_error: Tensor, importance: Tensor) -> Tensor:
    """Weights near 1 up to a few times the median error, and 0 far beyond. `importance` weights that median."""
    ordered, order = squared_error.flatten().sort()
    below = importance.flatten()[order].cumsum(0)
    typical = ordered[torch.searchsorted(below, below[-1] / 2)].clamp(min=JITTER)
    return (1 - squared_error / (_OUTLIER**2 * typical)).clamp(min=0).square()


def agreement(first: Tensor, second: Tensor, weights: Tensor, redundancy: float = 1) -> float:
    """The largest squared canonical correlation between two images, rescaled so that chance gives 0.

    `redundancy` is how many pixels count as one, where neighbours are alike.
    """
    one, other = (torch.linalg.qr(centred(image.flatten(1), weights.flatten()).T).Q for image in (first, second))
    explained = float(torch.linalg.matrix_norm(one.T @ other, 2)) ** 2
    chance = min(redundancy * (len(first) ** 0.5 + len(second) ** 0.5) ** 2 / float(weights.sum()), 0.9)
    return (explained - chance) / (1 - chance)
