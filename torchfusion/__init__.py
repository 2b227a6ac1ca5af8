"""Training-free Bayesian fusion of hyperspectral, multispectral and panchromatic images."""

from . import datasets, metrics
from .comparison import compare
from .files import fuse_files
from .fusion import Fusion, fuse
from .inference.diagnostics import ConvergenceWarning
from .io import Raster, read_image, write_image
from .methods.adaptive import Adaptive
from .methods.hmc import HMC
from .model.total_variation import TotalVariation
from .operators import BandGain, Blur, Decimate, SpectralResponse, Subsample
from .result import FusionInterrupted, FusionResult
from .sensor_file import load_sensors, save_sensors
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
    "fuse_files",
    "load_sensors",
    "metrics",
    "read_image",
    "save_sensors",
    "simulate",
    "write_image",
]
