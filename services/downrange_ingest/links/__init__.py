"""Ingest's side of the links: it keeps their statuses, and sends commands through them."""
