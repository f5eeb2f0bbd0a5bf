"""A plant's product table and changeover tables, read as a system."""
