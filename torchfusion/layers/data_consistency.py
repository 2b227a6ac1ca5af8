"""The scene nearest a given one that agrees with the images: the proximal step of their likelihood.

With D and R the sensors, S and T the noise variances, and w the weight, the images are taken in turn:

    x' = prior + R^T C (Z - R prior),    C = (w T + R R^T)^-1,    K = I - R^T C R
    x  = x' + K D^T y,                   (D K D^T + w S) y = Y - D x'

For a separable D that is a Sylvester equation on the coarse grid. In the eigenvectors of D D^T it falls apart into one
small system for each eigenvalue, which is diagonal plus a rank of the sharp bands. For a circular blur, that is in Wei,
Dobigeon and Tourneret (2015), "Fast fusion of multi-band images based on solving a Sylvester equation". A draw is by
perturbation: Orieux, Féron and Giovannelli (2012), "Sampling high-dimensional Gaussian distributions for general linear
inverse problems".
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from ..core.context import no_autocast
from ..core.linalg import quotient
from ..core.tensors import as_float, whole_number
from ..core.transforms import Basis
from ..operators.spectral import mix
from .base import Batch, SensorLayer, as_given
from .sampling import Sampling, Stride

JITTER = 16  # times the dtype's resolution: one sharp band may be a mix of the others


class Modes(NamedTuple):
    """The eigenvectors of D D^T along each axis, as rows, and its eigenvalues."""

    rows: Tensor
    columns: Tensor
    power: Tensor  # (scenes, 1, coarse pixels)


class Weights(NamedTuple):
    response: Tensor  # R
    weight: Tensor  # w, (scenes, 1, 1)
    coarse_noise: Tensor  # S, (bands, 1)
    sharp_noise: Tensor  # T, as a matrix
    gain: Tensor  # R^T C, (scenes, bands, sharp bands)


class DataConsistency(SensorLayer[tuple[Sampling, Modes]]):
    """`step(prior, *images, weight=)` minimises  sum_k |image_k - sensor_k(x)|^2 / s_k + weight |x - prior|^2.

    It is exact for a fixed separable blur with any border. A kernel that is learnt, per band or not separable takes a
    fixed number of conjugate-gradient steps. Gradients reach the prior, the images, the weight and the sensors.
    It computes in float32, or in float64 if an input has it.

    Args:
        sensors: One for each image. One blurs or decimates, by `Blur`, `Subsample`, `Decimate` or `Resize`, and may
            have a `BandGain`. The others only mix bands. A kernel that takes conjugate gradients must be the only blur,
            with at most one `Subsample` or `Decimate` after it.
        noise_variance: s_k for each image, in its units squared: a number, or one for each band. The default is 1. An
            `nn.Parameter` trains, by its absolute value. But a variance is small beside an optimiser's steps, so rather
            learn its logarithm, and set `step.noise_variance_0 = logarithm.exp()` before each call.
        steps: Of conjugate gradients, and as many for the gradient. The cost is in proportion. A nearly separable
            kernel needs only a few, and more are needed as weight * s_k falls below about 1e-4.

    Raises:
        ValueError: If the sensors are of another kind, such as a `Warp`, or a variance is not positive.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(2), tf.SpectralResponse(torch.full((1, 4), 0.25))]
        >>> truth = torch.rand(3, 4, 8, 8)
        >>> hs, pan = (sensor(truth) for sensor in sensors)
        >>> step = tf.DataConsistency(sensors)
        >>> image = step(torch.zeros_like(truth), hs, pan, weight=1e-6)
        >>> bool(step.loss(image, hs, pan).max() < 1e-6)
        True
    """

    def __init__(
        self, sensors: Sequence[nn.Module], noise_variance: Sequence[Any] | None = None, *, steps: int = 20
    ) -> None:
        super().__init__(sensors)
        self.steps = whole_number(steps, "steps")
        entries = [1.0] * len(sensors) if noise_variance is None else noise_variance
        if not hasattr(entries, "__len__") or getattr(entries, "ndim", 1) == 0 or len(entries) != len(sensors):
            raise ValueError(f"noise_variance needs one entry per sensor ({len(sensors)}): a number, or one per band")
        for index, entry in enumerate(entries):
            name, variance = f"noise_variance_{index}", as_float(entry, f"noise_variance[{index}]")
            if variance.ndim > 1 or not (variance.isfinite() & (variance > 0)).all():
                raise ValueError(f"noise_variance[{index}] must be a positive number, or one for each band")
            if isinstance(entry, nn.Parameter):
                self.register_parameter(name, entry)
            else:
                self.register_buffer(name, variance.to(torch.get_default_dtype(), copy=True))

    def forward(self, prior: Tensor, *images: Tensor, weight: Tensor | float) -> Tensor:
        """Take the step.

        Args:
            prior: (batch, bands, height, width): the scene to stay near, such as a network's output.
            *images: In their sensors' order, each with the same batch axis.
            weight: The prior's precision, in one over the scene's units squared: a number, or one for each scene.

        Returns:
            The minimiser, shaped as `prior`.

        Raises:
            ValueError: If the shapes do not fit the sensors.
        """
        dtype = self._check(images, prior)
        with no_autocast(prior.device):
            batch, scene = self._batch(images, dtype), (prior if prior.ndim == 4 else prior[None]).to(dtype)
            sampling, modes = self._plan(batch.size, batch.coarse)
            self._check_fit(sampling, batch)
            weights = self._weights(batch, images, _per_scene(weight, scene))
            scene = scene + mix(weights.gain, batch.sharp - mix(batch.response, scene))
            residual = batch.coarse - sampling(scene)
            if sampling.kernel is None:
                scene = scene + sampling.adjoint(_solve(residual, modes, weights, spread=True))
            else:
                scene = scene + _spread(_iterated(residual, sampling, modes, weights, self.steps), sampling, weights)
        return as_given(scene, [prior, *images])

    def sample(
        self, prior: Tensor, *images: Tensor, weight: Tensor | float, generator: Generator | None = None
    ) -> Tensor:
        """A draw from the Gaussian whose mean is the step, with precision  sum_k A_k^T A_k / s_k + weight.

        It is the step from a perturbed prior and perturbed images.

        Args:
            prior: As for the step.
            *images: As for the step.
            weight: As for the step.
            generator: The source of the noise, on the images' device. By default it is torch's global one.

        Returns:
            One draw for each scene, shaped as `prior`.

        Raises:
            ValueError: As for the step.

        Example:
            >>> import torch, torchfusion as tf
            >>> step = tf.DataConsistency([tf.Decimate(2), tf.SpectralResponse([[0.5, 0.5]])], [1e-4, 1e-4])
            >>> prior, hs, pan = torch.zeros(3, 2, 8, 8), torch.rand(3, 2, 4, 4), torch.rand(3, 1, 8, 8)
            >>> step.sample(prior, hs, pan, weight=10.0).shape
            torch.Size([3, 2, 8, 8])
        """
        dtype = self._check(images, prior)

        def perturbed(image: Tensor, variance: Tensor) -> Tensor:
            noise = torch.randn(image.shape, generator=generator, dtype=dtype, device=image.device)
            return image + variance.sqrt()[..., None, None] * noise

        weight = _per_scene(weight, prior.to(dtype)).view(-1, *[1] * (prior.ndim - 3))
        noisy = [perturbed(*pair) for pair in zip(images, self._variances(images, dtype), strict=True)]
        return self(perturbed(prior, 1 / weight), *noisy, weight=weight)

    def loss(self, scene: Tensor, *images: Tensor) -> Tensor:
        """The negative log likelihood,  sum_k |image_k - sensor_k(scene)|^2 / (2 s_k).

        Args:
            scene: (batch, bands, height, width).
            *images: In their sensors' order.

        Returns:
            (batch,): the loss of each scene.

        Raises:
            ValueError: If the shapes do not fit the sensors.
        """
        dtype, misfits = self._check(images, scene), []
        with no_autocast(scene.device):
            for sensor, image, variance in zip(self.sensors, images, self._variances(images, dtype), strict=True):
                if (made := sensor(scene.to(dtype))).shape != image.shape:
                    raise ValueError(f"a sensor turns the scene into {tuple(made.shape)}, not {tuple(image.shape)}")
                misfits.append(((made - image).square().sum((-2, -1)) / variance).sum(-1))
        return torch.stack(misfits).sum(0) / 2

    def _new_plan(self, sampling: Sampling) -> tuple[Sampling, Modes]:
        matrices = sampling.rows.detach(), sampling.columns.detach()
        rows, columns = (torch.linalg.eigh(matrix @ matrix.mT) for matrix in matrices)
        power = (rows.eigenvalues[..., None] * columns.eigenvalues[..., None, :]).flatten(2).clamp(min=0)
        return sampling, Modes(rows.eigenvectors.mT, columns.eigenvectors.mT, power)

    def _variances(self, images: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
        variances = []
        for index, image in enumerate(images):
            variance, bands = getattr(self, f"noise_variance_{index}"), image.shape[-3]
            if variance.numel() not in (1, bands):
                raise ValueError(f"noise_variance[{index}] has {variance.numel()} values, but its image {bands} bands")
            variances.append(variance.to(dtype).to(image.device).abs().expand(bands))
        return variances

    def _weights(self, batch: Batch, images: Sequence[Tensor], weight: Tensor) -> Weights:
        variances, response = self._variances(images, weight.dtype), batch.response
        coarse, sharp = variances.pop(self._coarse) / batch.gain.square(), torch.cat(variances).diag()
        gram = response @ response.T
        rounding = (JITTER * torch.finfo(gram.dtype).eps * gram.diagonal()).diag()
        # Where the matrix is nearly singular, a product with its inverse would lose digits that a solve keeps.
        gain = torch.linalg.solve_ex(weight * sharp + (gram + rounding), response[None]).result.mT
        return Weights(response, weight, coarse[:, None], sharp, gain)


def _per_scene(weight: Tensor | float, scene: Tensor) -> Tensor:
    if not isinstance(weight, Tensor):
        if not (isinstance(weight, Real) and 0 < weight < torch.inf):
            raise ValueError(f"weight must be a positive number, or a tensor with one for each scene, not {weight!r}")
        return scene.new_full((1, 1, 1), weight)
    if weight.numel() != 1 and not (scene.ndim == 4 and weight.numel() == weight.shape[0] == len(scene)):
        raise ValueError(f"weight has shape {tuple(weight.shape)}; give a number, or one for each scene of the batch")
    return weight.to(scene).reshape(-1, 1, 1)


def _solve(residual: Tensor, modes: Modes, weights: Weights, spread: bool) -> Tensor:
    """y for a separable D or, if `spread`, K y. That has a formula of its own, which keeps its digits as w falls to 0.

    By Woodbury's identity, with G = (eigenvalue + w S)^-1 and t = R^T (T + R G S R^T)^-1 R G residual:
    y = G (residual + t eigenvalue / w), and K y = G (residual - S t).
    """
    response, weight, coarse_noise, sharp_noise, _ = weights
    basis = Basis(modes.rows, modes.columns)
    amplitudes = basis.analyse(residual).flatten(2)
    diagonal = (modes.power + weight * coarse_noise).reciprocal()
    products = (response[:, None] * response).flatten(0, 1) * coarse_noise.T
    small = (diagonal.mT @ products.T).unflatten(2, sharp_noise.shape) + sharp_noise
    projected = (diagonal * amplitudes).mT @ response.T
    low_rank = ((torch.linalg.inv_ex(small).inverse * projected[:, :, None]).sum(3) @ response).mT
    amplitudes = diagonal * (amplitudes + low_rank * (-coarse_noise if spread else modes.power / weight))
    return basis.synthesise(amplitudes.unflatten(2, residual.shape[2:]))


def _spread(dual: Tensor, sampling: Sampling, weights: Weights) -> Tensor:
    """K D^T y"""
    scene = sampling.adjoint(dual)
    return scene - mix(weights.gain, mix(weights.response, scene))


def _system(dual: Tensor, sampling: Sampling, weights: Weights) -> Tensor:
    """(D K D^T + w S) y"""
    return sampling(_spread(dual, sampling, weights)) + (weights.weight * weights.coarse_noise)[..., None] * dual


def _iterated(residual: Tensor, sampling: Sampling, modes: Modes, weights: Weights, steps: int) -> Tensor:
    """y for any D."""
    assert sampling.kernel is not None
    tensors = sampling.rows, sampling.columns, sampling.kernel, *modes, *weights
    if torch.compiler.is_compiling() and not any(each.requires_grad for each in (residual, *tensors)):
        return _conjugate_gradients(residual, steps, sampling.stride, *tensors)  # it cannot trace an idle `Function`
    return _Solve.apply(residual, steps, sampling.stride, *tensors)


def _parts(stride: Stride | None, tensors: Sequence[Tensor]) -> tuple[Sampling, Modes, Weights]:
    rows, columns, kernel, *others = tensors
    return Sampling(rows, columns, kernel, stride), Modes(*others[:3]), Weights(*others[3:])


def _conjugate_gradients(residual: Tensor, steps: int, stride: Stride | None, *tensors: Tensor) -> Tensor:
    """Each scene has its own step lengths. The nearest separable system is the preconditioner."""
    sampling, modes, weights = _parts(stride, tensors)
    dual, direction, size = torch.zeros_like(residual), torch.zeros_like(residual), residual.new_zeros(())
    for _ in range(steps):
        preconditioned = _solve(residual, modes, weights, spread=False)
        size, before = (residual * preconditioned).sum((1, 2, 3), keepdim=True), size
        direction = preconditioned + quotient(size, before) * direction
        image = _system(direction, sampling, weights)
        step = quotient(size, (direction * image).sum((1, 2, 3), keepdim=True))
        dual, residual = dual + step * direction, residual - step * image
    return dual


class _Solve(torch.autograd.Function):
    """Its gradient is that of the exact solution, by one more solve, so no step is kept in memory."""

    generate_vmap_rule = True

    @staticmethod
    def forward(residual: Tensor, steps: int, stride: Stride, *tensors: Tensor) -> Tensor:
        return _conjugate_gradients(residual, steps, stride, *tensors)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.steps, context.stride = inputs[1:3]
        context.save_for_backward(output, *inputs[3:])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        dual, *tensors = context.saved_tensors

        def system(*tensors: Tensor) -> Tensor:
            sampling, _, weights = _parts(context.stride, tensors)
            return _system(dual, sampling, weights)

        with no_autocast(gradient.device):
            solve = _Solve.apply if torch.is_grad_enabled() else _conjugate_gradients
            solved = solve(gradient, context.steps, context.stride, *tensors)
            return solved, None, None, *torch.func.vjp(system, *tensors)[1](-solved)
