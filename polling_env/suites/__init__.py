"""The named systems, and the generators of random ones."""
