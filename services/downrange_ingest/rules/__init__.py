"""What to store: decisions that take values and return values."""
