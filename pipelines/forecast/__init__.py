"""Year-to-date results: a project's unfinished year, with its forecast and data freshness."""
