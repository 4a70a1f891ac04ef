"""Vehicles whose directories are not here, and which are known by a list of their products."""
