"""Estimates the impact of data that an export contains but its mapping does not use. Ingest finds the signals."""
