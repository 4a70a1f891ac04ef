"""When an alarm opens, changes and closes. Nothing here does I/O."""
