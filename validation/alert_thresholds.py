"""Thresholds for operator alerts about conditions that do not yet change a figure."""

STALE_DAYS = 14
"""Two weeks, so that a plant which sends its records weekly can miss one week."""
CUTOFF_DATASETS = ("raw_material", "biomass", "flare")
"""The datasets that determine the year-to-date cutoff. Bills and samples arrive irregularly."""
CALIBRATION_NOTICE_DAYS = 60
"""Enough notice to book a calibration laboratory."""
RECENT_LOSS_THRESHOLD_PCT = 2.0
"""As a percentage of the last 30 days' baseline emissions: about one day's methane, unburnt."""
