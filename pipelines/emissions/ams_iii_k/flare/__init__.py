"""Aggregates the flare log into daily totals for each flare."""
