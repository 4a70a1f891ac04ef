"""Changing what is stored: reprocessing, deleting, renaming and retention, as jobs."""
