"""Sensors as layers: the linear operators that lead from a scene to an image of it."""

from .blur import Blur
from .decimation import Decimate, Subsample
from .spectral import BandGain, SpectralResponse

__all__ = ["BandGain", "Blur", "Decimate", "SpectralResponse", "Subsample"]
