"""The stationary prior by maximum likelihood: its shape from the sharpest image, its covariance from the anchor."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .fit import SpectralModel
from .linalg import eigh, identity_like
from .observations import Observation, Observations
from .priors import Field
from .waves import Waves, laplacian

# The shape is chosen on a grid, so that it stays put under small changes of the images and gradients are exact.
# The components that the sharp image cannot see reach further than it shows, and fall off less steeply: unbounded,
# the fit lost up to 0.7 dB on five public scenes. So the correlation length spans at least two coarse pixels.
CORRELATION_LENGTHS = [2, 4, 8, 16]  # in the anchor's pixels
POWERS = [0.125 * step for step in range(2, 13)]
FREQUENCY_BINS = 40
SCORING_ROUNDS = 4
SHARED_GROUND = 0.8
MAX_WAVES = 16384  # enough to know a variance to 1%
HIDDEN_VARIANCE, SHARP_RIDGE = 3, 0.1  # in units of each image's noise; a tenfold change moves results by 0.1 dB
LEAST_VARIANCE = 1e-2  # of the noise's, on the anchor's grid: what a component keeps if the data show no sign of it


def fit_field(observations: Observations, model: SpectralModel, match_sharpest: bool = False) -> Field:
    """With `match_sharpest`, the part of Sigma that the sharpest image sees is taken from that image's many pixels."""
    anchor, sharpest = observations.anchor, min(observations, key=lambda item: (item.ratio, len(item.image)))
    variance = next(v for item, v in zip(observations, model.noise_variance, strict=True) if item is sharpest)
    scale, sharp_waves = sharpest.live * variance.rsqrt(), _waves(sharpest, observations.periodic)
    sharp = _amplitudes(sharpest.image * scale.to(sharpest.image)[:, None, None], sharpest, sharp_waves)
    offsets = [(length * anchor.ratio) ** -2.0 for length in CORRELATION_LENGTHS]
    # A blurred sensor is taken to see the scene's spectrum up to its own Nyquist frequency.
    level = _thinned(laplacian(*sharp_waves.frequencies())) / sharpest.ratio**2
    shape = Field(variance.new_ones(1, 1), *_fit_shape(sharp, level, offsets))

    waves = _waves(anchor, observations.periodic)
    spectrum = _thinned(_seen_spectrum(shape, anchor, waves))
    covariance = _fit_covariance(_amplitudes(model.subspace.project(anchor), anchor, waves), spectrum)
    if match_sharpest and sharpest is not anchor and len(spectrum) and _same_ground(anchor, sharpest):
        seen = _fit_covariance(sharp, _thinned(_seen_spectrum(shape, sharpest, sharp_waves)))
        covariance = _matched(covariance, scale[:, None] * sharpest.respond(model.subspace.basis), seen, spectrum)
    return replace(shape, covariance=covariance)


def _same_ground(anchor: Observation, sharpest: Observation) -> bool:
    """Where holes leave the two images different parts of the scene, one says little about the other's covariance."""
    if anchor.valid is None and sharpest.valid is None:
        return True
    first, second = anchor.footprint(), sharpest.footprint()
    return bool((first & second).sum() >= SHARED_GROUND * (first | second).sum())


def _matched(covariance: Tensor, mixing: Tensor, seen: Tensor, spectrum: Tensor) -> Tensor:
    """Sigma, changed so that `mixing` turns it into `seen`, while the regression on what is seen stays as it was.

    The regression is ridged by what the anchor's noise hides. On crops of five public scenes this gained up to
    0.3 dB at ratio 4, and up to 2 dB with only a few dozen coarse pixels.
    """
    identity = identity_like(covariance)
    cross = mixing @ (covariance + identity / spectrum.mean() * HIDDEN_VARIANCE)
    gain = torch.linalg.solve(cross @ mixing.T + SHARP_RIDGE * identity_like(seen), cross).T
    unseen = identity - gain @ mixing
    return unseen @ covariance @ unseen.T + gain @ seen @ gain.T + identity * LEAST_VARIANCE / spectrum.mean()


def _amplitudes(image: Tensor, observation: Observation, waves: Waves) -> Tensor:
    """(channels, waves), float64. Filled holes are smooth, so they add next to nothing to an image's power."""
    valid_share = observation.counts.max() / observation.image[0].numel()
    return _thinned(waves.analyse(image - image.mean((1, 2), keepdim=True))).double() / valid_share.sqrt()


def _thinned(per_wave: Tensor) -> Tensor:
    """Every wave but the constant one or, of a large image, an even spread of about MAX_WAVES of them."""
    step = max(per_wave.shape[-2] * per_wave.shape[-1] // MAX_WAVES, 1)
    while math.gcd(step, per_wave.shape[-1]) > 1:
        step += 1
    return per_wave.flatten(-2)[..., 1::step]


def _waves(observation: Observation, periodic: bool) -> Waves:
    return Waves((observation.image.shape[1], observation.image.shape[2]), periodic, observation.image.device)


@torch.no_grad()
def _fit_shape(amplitudes: Tensor, level: Tensor, offsets: list[float]) -> tuple[float, float]:
    """The offset and power under which waves with unit noise, in bins of their Laplacian `level`, are likeliest."""
    if len(level) < FREQUENCY_BINS:
        return offsets[0], 1.0
    power = amplitudes.square().mean(0)
    position = (level / level.min()).log()
    bins = (position * ((FREQUENCY_BINS - 1) / position.max())).long()
    count = torch.bincount(bins)
    level, power = (torch.bincount(bins, values)[count > 0] / count[count > 0] for values in (level, power))
    count = count[count > 0]
    spectrum = (level.new_tensor(offsets)[:, None, None] + level) ** -level.new_tensor(POWERS)[:, None]
    gain = ((count * power / spectrum).sum(-1, keepdim=True) / count.sum()).clamp(min=1e-30)
    for _ in range(2 * SCORING_ROUNDS):
        expected = gain * spectrum + 1
        weight = count * spectrum / expected
        gain = gain * (weight * power / expected).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
    expected = gain * spectrum + 1
    best = int((count * (expected.log() + power / expected)).sum(-1).argmin())
    return offsets[best // len(POWERS)], POWERS[best % len(POWERS)]


def _seen_spectrum(field: Field, observation: Observation, waves: Waves) -> Tensor:
    """The power of each wave of the image, for a field of unit covariance: the sum over the waves aliased to it."""
    if observation.spatial is None:
        return 1 / field.stiffness(*waves.frequencies())
    ratio = observation.ratio
    aliases = torch.arange(ratio, device=waves.device)[:, None]
    rows, columns = (((frequencies + aliases) / ratio).flatten() for frequencies in waves.frequencies())
    transfer = observation.spatial.stencil.transfer(rows, columns)
    power = (transfer.real.square() + transfer.imag.square()) / field.stiffness(rows, columns)
    return power.reshape(ratio, waves.size[0], ratio, waves.size[1]).mean((0, 2))


def _fit_covariance(amplitudes: Tensor, spectrum: Tensor) -> Tensor:
    """Sigma, where each column of `amplitudes` is N(0, spectrum Sigma + I), by Fisher scoring in Sigma's eigenbasis."""
    identity = identity_like(amplitudes)
    if len(spectrum) == 0:
        return identity
    least = LEAST_VARIANCE / spectrum.mean()
    values, vectors = eigh(amplitudes @ amplitudes.T / spectrum.sum())
    for _ in range(SCORING_ROUNDS):
        weights = spectrum.sqrt() / (values.maximum(least)[:, None] * spectrum + 1)  # (K, waves)
        weighted, information = weights * (vectors.T @ amplitudes), weights * spectrum.sqrt()
        estimate = (weighted @ weighted.T - weights.square().sum(1).diag()) / (information @ information.T)
        values, rotation = eigh(estimate)
        vectors = vectors @ rotation
    return (vectors * values.maximum(least + 1e-10 * values[0])) @ vectors.T
