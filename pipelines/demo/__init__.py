"""Seeded synthetic plants for the demo portfolio and the benchmark."""
