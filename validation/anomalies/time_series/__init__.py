"""Detects level shifts and data gaps in daily series. Start with series_kinds.py, then level_shifts.py."""
