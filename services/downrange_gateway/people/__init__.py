"""Named tokens and the audit log, which the gateway keeps in a database of its own."""
