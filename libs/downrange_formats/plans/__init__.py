"""Plan files in, and Aerie's results export out."""
