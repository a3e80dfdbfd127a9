"""Data validation with no I/O: pandera schemas, anomaly detectors, Great Expectations suites and finding codes."""
