"""F Prime's data products, JSON dictionaries and file packets."""
