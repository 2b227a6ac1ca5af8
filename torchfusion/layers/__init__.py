"""Layers for other people's networks: whole batches, and no branch on a value."""

from .data_consistency import DataConsistency
from .fusion_layer import FusionLayer

__all__ = ["DataConsistency", "FusionLayer"]
