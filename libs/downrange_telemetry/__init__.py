"""The sample store's format, and how to read it."""
