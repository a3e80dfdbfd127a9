"""Inference of a file's [[exports]] table from its headers, units, values and sampling interval."""
