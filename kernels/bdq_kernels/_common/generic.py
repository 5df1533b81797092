"""Names for what code written once for floats, NumPy and JAX cannot give a narrower type."""

from typing import Any, TypeAlias

Numbers: TypeAlias = Any  # a float, a NumPy array or a JAX array
