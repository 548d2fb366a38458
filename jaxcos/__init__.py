"""A differentiable option pricer in JAX."""
