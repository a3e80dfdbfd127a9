"""The monitoring report of a year or monitoring period, with one module per section."""
