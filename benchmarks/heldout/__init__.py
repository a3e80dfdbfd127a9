"""Synthetic, model-labelled cases that were written without reading the detectors. docs/limits.md has the scores.

Do not tune a detector on these cases. If one is, replace the cases before quoting a new score.
"""
