"""The host loop: it picks shapes, counts the budget, stops and reports."""
