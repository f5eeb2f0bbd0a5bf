"""Learned policies without torch: their inputs, their training task and their compiled form."""
