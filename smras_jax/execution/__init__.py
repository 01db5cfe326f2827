"""The host's side of a run: it compiles the loop, calls it, and reports and saves between calls."""
