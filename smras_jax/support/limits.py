"""The largest inputs that a run accepts. Past them it refuses before it allocates."""

BUDGET = 10**15
DIMENSION = 2_000
SAMPLE_SIZE = 2**17
SEEDS = 100_000
ALLOCATION_TOTAL = 2_000
ALLOCATION_SLOTS = 500
PERMUTATION = 500
SHARES = 500
OPTIONS = 100_000
# Numbers in all the outputs of one observation.
OUTPUTS = 1_000
# Replications and iterations are parts of 32-bit counters in the random streams.
REPLICATIONS = 2**30
ITERATIONS = 2**26 - 1
# Of a queueing network: its stations times its classes, its periods, the customers that it holds
# at once, and the moves that they make in one run. Each has some bits of a 32-bit word.
QUEUES, PERIODS, CUSTOMERS, MOVES = 64, 1024, 2**20, 2**24
