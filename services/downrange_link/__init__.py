"""The link service: from a vehicle's or a radio's socket to the broker, and commands back."""
