"""Detects copied, held or interpolated values. See docs/reference/detector-synthetic-values.md."""
