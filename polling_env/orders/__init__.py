"""Order logs: reading them, and fitting a system's arrivals to them."""
