"""The self-tuning rules, one a file: each a small state of one seed, and pure functions of it."""
