"""The validation stage: builds the detectors' inputs, estimates impacts and runs the suites."""
