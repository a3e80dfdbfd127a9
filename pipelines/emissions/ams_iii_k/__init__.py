"""AMS-III.K: avoidance of methane release from charcoal production, versions 02, 04 and 05."""
