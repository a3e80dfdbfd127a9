"""Orchestration: stage order, cache reuse, scheduling and pruning."""
