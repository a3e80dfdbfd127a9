"""AMS-III.E, early version: avoidance of methane from biomass decay through controlled combustion."""
