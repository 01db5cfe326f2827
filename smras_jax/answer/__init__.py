"""From the evidence of one seed's search to its answer. All of it is pure JAX of fixed shapes."""
