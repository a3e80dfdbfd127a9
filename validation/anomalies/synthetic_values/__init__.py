"""Detects values that were copied, held constant or interpolated instead of measured."""
