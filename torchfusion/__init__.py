"""Training-free Bayesian fusion of hyperspectral, multispectral and panchromatic images.

`fuse` takes tensors and `fuse_files` takes files. The *coarse* image is the LR-HSI or the MS, and the *sharp* one the
HR-MSI or the PAN. A *sensor* is the linear module that makes an image from the *scene*, which is what fusion estimates.
"""

from . import datasets, metrics
from .comparison import compare, sweep
from .core.notices import ConvergenceWarning
from .fusion import Fusion, fuse
from .io import Raster, read_image, write_image
from .layers import DataConsistency, FusionLayer
from .methods.adaptive import Adaptive
from .methods.cnmf import CNMF
from .methods.hmc import HMC
from .methods.hysure import HySure
from .methods.r_fuse import RFUSE
from .operators import BandGain, Blur, Decimate, Resize, SpectralResponse, Subsample, Warp, adjoint
from .pipeline.each import fuse_each
from .pipeline.files import fuse_files
from .priors.total_variation import TotalVariation
from .result import FusionInterrupted, FusionResult
from .simulation import simulate
from .storage import old_formats as _old_formats
from .storage.sensor_file import load_sensors, save_sensors
from .version import __version__

_old_formats.install()

__all__ = [
    "CNMF",
    "HMC",
    "RFUSE",
    "Adaptive",
    "BandGain",
    "Blur",
    "ConvergenceWarning",
    "DataConsistency",
    "Decimate",
    "Fusion",
    "FusionInterrupted",
    "FusionLayer",
    "FusionResult",
    "HySure",
    "Raster",
    "Resize",
    "SpectralResponse",
    "Subsample",
    "TotalVariation",
    "Warp",
    "__version__",
    "adjoint",
    "compare",
    "datasets",
    "fuse",
    "fuse_each",
    "fuse_files",
    "load_sensors",
    "metrics",
    "read_image",
    "save_sensors",
    "simulate",
    "sweep",
    "write_image",
]
