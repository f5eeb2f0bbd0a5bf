"""What a polling system is, the named and random ones, and fitting one to a log of orders."""
