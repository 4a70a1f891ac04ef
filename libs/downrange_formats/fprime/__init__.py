"""F Prime's JSON dictionaries, and its telemetry, events, commands, files and data products."""
