"""Sensors as layers: the linear operators that lead from a scene to an image of it."""

from .blur import Blur
from .chain import adjoint
from .decimation import Decimate, Subsample
from .resize import Resize
from .spectral import BandGain, SpectralResponse
from .warp import Warp

__all__ = ["BandGain", "Blur", "Decimate", "Resize", "SpectralResponse", "Subsample", "Warp", "adjoint"]
