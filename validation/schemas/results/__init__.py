"""The types of result.json, the only input of a report. A result from an earlier release may lack some keys."""
