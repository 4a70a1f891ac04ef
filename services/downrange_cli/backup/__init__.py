"""Backing up and restoring the databases. See `docs/backup.md` and `docs/internals/backup.md`."""
