"""Stores plans with their revisions, and plays them on a clock."""
