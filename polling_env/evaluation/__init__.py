"""Scoring policies by simulation: costs with intervals, paired differences and stability."""
