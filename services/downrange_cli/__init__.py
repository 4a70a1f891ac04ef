"""The `downrange` command, the local stack and the demo."""
