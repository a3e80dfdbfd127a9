"""Pure anomaly detectors: arrays or frames in, anomalies out."""
