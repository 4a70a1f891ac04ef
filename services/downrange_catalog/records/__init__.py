"""From a stored product to its telemetry."""
