"""Derived channels. None is stored: each read works them out from their sources."""
