"""Sensors estimated from the images themselves."""

from .estimate import estimate_sensors
from .grid import Grid

__all__ = ["Grid", "estimate_sensors"]
