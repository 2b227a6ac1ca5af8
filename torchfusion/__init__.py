"""Training-free Bayesian fusion of hyperspectral, multispectral and panchromatic images."""

from . import datasets, metrics
from .comparison import compare
from .fusion import Fusion, fuse
from .inference.diagnostics import ConvergenceWarning
from .io import Raster, read_image, write_image
from .methods.adaptive import Adaptive
from .methods.hmc import HMC
from .model.total_variation import TotalVariation
from .operators import BandGain, Blur, Decimate, SpectralResponse, Subsample
from .result import FusionInterrupted, FusionResult
from .simulation import simulate
from .version import __version__

__all__ = [
    "HMC",
    "Adaptive",
    "BandGain",
    "Blur",
    "ConvergenceWarning",
    "Decimate",
    "Fusion",
    "FusionInterrupted",
    "FusionResult",
    "Raster",
    "SpectralResponse",
    "Subsample",
    "TotalVariation",
    "__version__",
    "compare",
    "datasets",
    "fuse",
    "metrics",
    "read_image",
    "simulate",
    "write_image",
]
