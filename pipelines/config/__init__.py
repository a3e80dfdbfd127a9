"""Portfolio layout, and each project's settings, calendar and file inventory."""
