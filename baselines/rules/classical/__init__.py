"""The textbook rules for polling systems."""
