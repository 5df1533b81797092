"""The papers' algorithms in plain Python, NumPy and SciPy, written to be read. Nothing here imports JAX.

`backend="reference"` runs any model on this path. The functions below take scalars, and keep the papers' own stopping
rules and counts.
"""

from bdq.reference._deterministic import DeterministicQueue
from bdq.reference._earlier import from_center, from_empty_probability, from_empty_weight
from bdq.reference._figures import Truncated, erlang_a_tail, erlang_b, erlang_c_general, erlang_c_geometric
from bdq.reference._general import birth_death
from bdq.reference._two_phase import TwoPhaseQueue
from bdq.reference._uniformization import PoissonWeights, poisson_weights

__all__ = [
    "DeterministicQueue",
    "PoissonWeights",
    "Truncated",
    "TwoPhaseQueue",
    "birth_death",
    "erlang_a_tail",
    "erlang_b",
    "erlang_c_general",
    "erlang_c_geometric",
    "from_center",
    "from_empty_probability",
    "from_empty_weight",
    "poisson_weights",
]
