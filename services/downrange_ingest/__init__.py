"""Telemetry in: decode, deduplicate, write real and synthetic rows."""
