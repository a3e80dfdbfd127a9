"""Parsers that convert cell text to numbers, dates and timestamps."""
