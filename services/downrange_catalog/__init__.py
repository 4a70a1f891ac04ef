"""The catalog service: it sorts, sends and receives data products."""
