"""The Downrange client and the messages it exchanges."""
