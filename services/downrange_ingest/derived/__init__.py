"""Derived channels: keeping their formulas, and giving subscribers their live samples."""
