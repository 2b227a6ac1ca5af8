"""An example of an extra prior.

Total variation is from Rudin, Osher and Fatemi (1992), "Nonlinear total variation based noise removal algorithms".
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class TotalVariation(nn.Module):
    """The energy  weight * sum over pixels of sqrt(|gradient|^2 + smoothing^2),  the norm taken over all bands.

    Pass it as `HMC(extra_prior=...)`. It maps a (bands, height, width) scene to a float64 scalar.

    Args:
        weight: In one over the scene's units.
        smoothing: In the scene's units. It rounds off the kink at zero, which would force the sampler into tiny steps.

    Raises:
        ValueError: If `weight` is negative, or `smoothing` is not positive.

    Example:
        >>> import torch, torchfusion as tf
        >>> step = torch.tensor([[[0.0, 3.0]]])
        >>> round(float(tf.TotalVariation(2.0, smoothing=1e-6)(step)), 3)
        6.0
    """

    def __init__(self, weight: float, smoothing: float = 1e-2) -> None:
        super().__init__()
        if not (weight >= 0 and smoothing > 0):
            raise ValueError(
                f"weight must not be negative and smoothing must be positive, not {weight} and {smoothing}"
            )
        self.weight, self.smoothing = weight, smoothing

    def forward(self, scene: Tensor) -> Tensor:
        down, across = (scene.diff(dim=axis).square().sum(-3) for axis in (-2, -1))
        length = (F.pad(down, (0, 0, 0, 1)) + F.pad(across, (0, 1)) + self.smoothing**2).sqrt()
        return self.weight * length.sum(dtype=torch.float64)

    def extra_repr(self) -> str:
        return f"weight={self.weight}, smoothing={self.smoothing}"
