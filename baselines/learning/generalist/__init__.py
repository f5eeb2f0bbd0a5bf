"""How the generalist is trained. Running it needs none of this."""
