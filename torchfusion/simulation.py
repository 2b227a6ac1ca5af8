"""Images of a known scene, as the sensors would take them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .core.context import no_autocast
from .core.devices import with_float64
from .core.randomness import choose_seed, make_generator, normal
from .core.tensors import as_float, as_image


def simulate(
    truth: Any, sensors: Sequence[nn.Module], snr: float | Sequence[Any], seed: int | None = None
) -> list[Tensor]:
    """One noisy image of a known scene per sensor.

    The noise is white and Gaussian. As in the paper, a band's variance is its mean square times `10^(-snr / 10)`.

    Args:
        truth: The scene, (bands, height, width) or a batch, in any units.
        sensors: For each image, the module that makes it from the scene.
        snr: In dB, for all sensors or for each. An entry is a number, one per band, or `math.inf` for no noise.
        seed: Fixes the noise. Without one, `torch.manual_seed` does.

    Returns:
        The images, in the order of the sensors, with a batch axis if `truth` has one.

    Raises:
        ValueError: If `snr` does not fit the sensors or their bands.

    Example:
        >>> import torch, torchfusion as tf
        >>> sensors = [tf.Decimate(4), tf.SpectralResponse(torch.full((1, 8), 1 / 8))]
        >>> hs, pan = tf.simulate(torch.rand(8, 16, 16), sensors, snr=[35, 30], seed=0)
        >>> hs.shape, pan.shape
        (torch.Size([8, 4, 4]), torch.Size([1, 16, 16]))
    """
    scene, levels = as_image(truth, "truth"), snr_by_sensor(snr, len(sensors))
    seed = choose_seed(seed)
    images = []
    for index, (sensor, level) in enumerate(zip(sensors, levels, strict=True)):
        with no_autocast(scene.device):
            clean = sensor(scene) if scene.ndim == 4 else sensor(scene[None])[0]
        deviation = noise_deviation(clean, level, f"snr[{index}]")
        # The key keeps this noise apart from the draws of a fusion that is given the same seed.
        images.append(
            clean + deviation[..., None, None] * normal(clean, make_generator(clean.device, seed, 2**31, index))
        )
    return images


def snr_by_sensor(snr: Any, count: int) -> list[Any]:
    levels = [snr] * count if isinstance(snr, numbers.Real) or getattr(snr, "ndim", None) == 0 else list(snr)
    if len(levels) != count:
        raise ValueError(f"snr has {len(levels)} entries for {count} sensors; give one per sensor")
    return levels


def noise_deviation(clean: Tensor, snr: Any, name: str = "snr") -> Tensor:
    """The standard deviation, per band, of the noise that gives `clean` a signal-to-noise ratio of `snr` dB."""
    decibels = as_float(snr, name).to(clean)
    if decibels.shape not in ((), (1,), (clean.shape[-3],)) or not (decibels > -math.inf).all():
        raise ValueError(f"{name} must be a number of dB, or one for each of the image's {clean.shape[-3]} bands")
    power = with_float64(clean.detach()).double().square().nanmean((-2, -1))
    return power.sqrt().to(clean.dtype).to(clean.device) * 10 ** (-decibels / 20)
