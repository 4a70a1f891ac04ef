"""The parameter archive: its format, when it is stale, and how to read it."""
