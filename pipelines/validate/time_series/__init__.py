"""Builds a plant's daily series, and reports their level shifts, data gaps and row outliers."""
