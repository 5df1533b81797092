"""The papers' algorithms in plain Python, NumPy and SciPy, written to be read. Nothing here imports JAX.

`backend="reference"` runs any model on this path. The functions below take scalars, and keep the papers' own stopping
rules and counts. SciPy's parts are named in full, so that each is loaded only when it is used.
"""

import sys

from bdq.reference._general_service.deterministic import DeterministicQueue
from bdq.reference._general_service.two_phase import TwoPhaseQueue
from bdq.reference._steady.birth_death import birth_death
from bdq.reference._steady.earlier import from_center, from_empty_probability, from_empty_weight
from bdq.reference._steady.figures import Truncated, erlang_a_tail, erlang_b, erlang_c_general, erlang_c_geometric
from bdq.reference._transient.uniformization import PoissonWeights, poisson_weights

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

# Stored pickles look for these classes in modules of these names.
for _module in "_deterministic", "_figures", "_two_phase", "_uniformization":
    sys.modules[f"{__name__}.{_module}"] = sys.modules[__name__]
