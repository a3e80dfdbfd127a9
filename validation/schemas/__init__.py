"""Pandera schemas of the input datasets, and the schemas of results."""
