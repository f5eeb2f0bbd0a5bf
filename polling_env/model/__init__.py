"""What a polling system is, the named ones, and what is known of them in closed form."""
