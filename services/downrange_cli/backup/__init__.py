"""Backing up and restoring the databases. `docs/backup.md` describes both, and the file."""
