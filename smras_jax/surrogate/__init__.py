"""A Gaussian process of all the observations, for small budgets. All of it is pure JAX.

Here lower is better: the first output is the loss, and any others are the margins of limits.
"""
