"""The solver for costly simulators: a Gaussian process of all the observations, in NumPy.

It knows nothing of SMRAS's rules, of devices or of files. Here lower is better: the first output is
the loss, and any others are the margins of limits.

SciPy loads its parts when they are first used, which spares other runs a quarter of a second.
"""
