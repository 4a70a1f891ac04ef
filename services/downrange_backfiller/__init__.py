"""Fills the parameter archive: by policy, by schedule, live and on request. Plays replays."""
