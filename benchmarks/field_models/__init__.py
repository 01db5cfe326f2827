"""Simulation models of the kind that users bring, each with a true objective and an optimum.

The library's rules may be fitted to `design`. They are only judged on `set_aside`, whose models
were written without running any search. Once those have prompted a change of rules, they move to
`design` and are replaced. Each eight have four with real variables, two with whole numbers and two
with both.
"""
