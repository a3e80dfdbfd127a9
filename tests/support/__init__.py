"""Builders of synthetic inputs, and drivers shared by the tests."""
