import jax
import pytest


@pytest.fixture(autouse=True)
def compile_quickly():
    """These tests compile large programs and run them on a handful of numbers."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
