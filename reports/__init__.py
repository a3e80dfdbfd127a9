"""Templates and renderers that format stored figures. Nothing in this package calculates a figure."""
