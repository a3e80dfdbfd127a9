"""Evaluates the impact of the operator's statements. statement_detection.py lists the kinds of statement."""
