"""Sweeps over systems × algorithms × seeds, on local cores or a Dask cluster."""
