"""Header detection, and binding of source columns to dataset columns."""
