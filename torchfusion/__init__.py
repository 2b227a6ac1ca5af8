"""Training-free Bayesian fusion of hyperspectral, multispectral and panchromatic images."""

from .operators import BandGain, Blur, Decimate, SpectralResponse, Subsample
from .simulation import simulate
from .version import __version__

__all__ = [
    "BandGain",
    "Blur",
    "Decimate",
    "SpectralResponse",
    "Subsample",
    "__version__",
    "simulate",
]
