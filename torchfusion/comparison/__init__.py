"""Several methods on the same simulated observations, with tables, figures and the settings to repeat the run."""

from .protocols import PROTOCOLS, Protocol
from .results import Comparison, Outcome
from .runner import compare
from .tables import Table

__all__ = ["PROTOCOLS", "Comparison", "Outcome", "Protocol", "Table", "compare"]
