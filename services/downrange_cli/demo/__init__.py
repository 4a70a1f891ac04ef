"""The demo: a generated mission, played through the public interfaces."""
