"""What the `plan` commands run on this machine, print and draw."""
