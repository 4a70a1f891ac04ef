"""Writing the sample store."""
