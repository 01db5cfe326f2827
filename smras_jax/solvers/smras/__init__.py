"""SMRAS as one pure step, with the rules that tune it."""
