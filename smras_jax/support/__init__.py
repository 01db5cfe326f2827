"""What all the other folders stand on: checks, limits, counts, and the ways of JAX and XLA."""
