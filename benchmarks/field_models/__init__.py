"""Simulation models of the kind that users bring, each with a true objective and an optimum.

The two halves have the same kinds of model, of like dimensions: four with real variables, two with
whole numbers and two with both. The split was fixed before any search was run. The library's rules
may be fitted to `design`. They are only judged on `set_aside`, and a model of that half that
changes a rule must move to `design` and be replaced.
"""
