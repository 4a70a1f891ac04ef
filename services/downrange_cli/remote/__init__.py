"""What the commands do differently when all that they have is a gateway's URL and a token."""
