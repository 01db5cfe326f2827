"""Random streams, and a faster way to draw the numbers of `jax.random`."""
