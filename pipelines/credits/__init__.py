"""The credits stage: deficits, rounding, levies and cross-project checks, and the published view of each period."""
