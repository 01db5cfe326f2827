"""Choosing the answer from the evidence of a finished search. NumPy only."""
