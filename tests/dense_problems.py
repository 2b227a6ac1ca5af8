"""Problems small enough for dense matrices, and their exact posteriors by NumPy."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from torchfusion import BandGain, Blur, Decimate, SpectralResponse, Subsample, simulate
from torchfusion.observations.images import observe

BANDS = 5


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def smooth_scene(height, width, bands=BANDS, seed=0, materials=3):
    """A few materials, in abundances that vary smoothly and have some texture."""
    abundance = F.interpolate(uniform(1, materials, 4, 4, seed=seed), (height, width), mode="bilinear")[0]
    abundance = abundance + 0.3 * uniform(materials, height, width, seed=seed + 1)
    return torch.einsum("bm,mhw->bhw", uniform(bands, materials, seed=seed + 2), abundance) / materials


def normalised(*shape, seed=0):
    weights = uniform(*shape, seed=seed) + 0.2
    return weights / weights.sum()


def response(rows, bands=BANDS, seed=3, learnable=False):
    matrix = uniform(rows, bands, seed=seed) ** 3
    return SpectralResponse(matrix / matrix.sum(1, keepdim=True), learnable)


class ZeroPaddedCamera(nn.Module):
    """A user's own sensor: another blur for each band, and vignetting, which no built-in operator has."""

    def __init__(self):
        super().__init__()
        self.register_buffer("kernels", torch.stack([normalised(1, 3, 3, seed=band) for band in range(BANDS)]))

    def forward(self, scene):
        image = F.conv2d(scene, self.kernels, stride=2, padding=1, groups=BANDS)
        return image * torch.linspace(0.98, 1.02, image.shape[-1]).to(image)


def _separable(rows, columns):
    return torch.outer(normalised(rows), normalised(columns, seed=1))


def _pair(*coarse):
    return [nn.Sequential(*coarse), response(2)]


# Name: the scene's size and its sensors.
GEOMETRIES = {
    "circular": ((8, 12), _pair(Blur(_separable(3, 5), "circular"), Subsample(2))),
    "circular, odd grid": ((9, 15), _pair(Blur(normalised(4, 3), "circular"), Subsample(3, (2, 1)))),
    "circular, ragged": ((9, 11), _pair(Blur(_separable(3, 3), "circular"), Subsample(2))),
    "reflect, even kernel": ((8, 12), _pair(Blur(_separable(4, 2)), Subsample(4, 1))),
    "replicate, blocks": ((9, 8), _pair(Blur(_separable(3, 3), "replicate"), Decimate(2))),
    "reflect, not separable": ((8, 10), _pair(Blur(normalised(3, 4)), Subsample(2))),
    "blocks alone": ((8, 8), _pair(Decimate(4))),
    "two stages, gains": (
        (8, 12),
        [
            nn.Sequential(Decimate(2), Blur(2 * _separable(3, 2)), Subsample(2)),
            nn.Sequential(response(2), BandGain([3.0, 0.5], [1.0, -2.0])),
        ],
    ),
    "ratio 1": ((7, 8), _pair(Blur(_separable(3, 3)))),
    "three sensors": (
        (8, 12),
        [nn.Sequential(response(3), Decimate(2)), response(1), nn.Sequential(Blur(_separable(5, 5)), Subsample(4))],
    ),
    "own module": ((10, 12), [ZeroPaddedCamera(), response(2)]),
    "holes": ((8, 12), _pair(Blur(_separable(3, 3)), Subsample(2))),
}


class Problem(NamedTuple):
    truth: torch.Tensor
    images: list
    sensors: list

    def observations(self, noise_variance=None):
        return observe(self.images, self.sensors, noise_variance)


def problem(name, snr=30):
    size, sensors = GEOMETRIES[name]
    truth = smooth_scene(*size)
    images = simulate(truth, sensors, snr, seed=0)
    if name == "holes":
        images[0][:, 1, 2] = images[0][3, 2, 4] = images[1][:, 4:7, 6:10] = torch.nan
    return Problem(truth, images, sensors)


def linear_model(problem, subspace, noise_variance):
    """The whitened system  data = design @ coefficients + unit noise,  from the sensors' own `forward`."""
    basis, size = subspace.basis.detach(), problem.truth.shape[1:]
    units = torch.eye(basis.shape[1] * size.numel(), dtype=torch.float64).reshape(-1, basis.shape[1], *size)
    mean_scene = subspace.mean[None, :, None, None].expand(1, -1, *size)
    designs, data = [], []
    for image, sensor, variance in zip(problem.images, problem.sensors, noise_variance, strict=True):
        origin, scale = sensor(mean_scene), variance.rsqrt()[:, None, None]
        columns = (sensor(mean_scene + torch.einsum("bk,nkhw->nbhw", basis, units)) - origin) * scale
        valid = image.isfinite()
        designs.append(columns[:, valid].T)
        data.append(((image - origin[0]) * scale)[valid])
    return torch.cat(designs).numpy(), torch.cat(data).numpy()


def laplacian_matrix(size, periodic):
    def along(length):
        differences = (np.roll(np.eye(length), 1, 1) - np.eye(length))[: length if periodic else -1]
        return differences.T @ differences

    return np.kron(along(size[0]), np.eye(size[1])) + np.kron(np.eye(size[0]), along(size[1]))


def gaussian_posterior(design, data, prior_precision, prior_mean=None):
    covariance = np.linalg.inv(prior_precision + design.T @ design)
    return covariance @ (design.T @ data + (0 if prior_mean is None else prior_precision @ prior_mean)), covariance


def to_scene(subspace, mean, covariance, size):
    """The scene's posterior mean and standard deviation."""
    lift = np.kron(subspace.basis.numpy(), np.eye(size[0] * size[1]))
    image = (lift @ mean).reshape(-1, *size) + subspace.mean.numpy()[:, None, None]
    return image, np.sqrt(((lift @ covariance) * lift).sum(1)).reshape(-1, *size)
