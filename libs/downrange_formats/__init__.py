"""Readers of packets, definitions and tables. They open no file and no socket."""
