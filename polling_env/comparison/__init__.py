"""Ranking policies against each other and the optimum, as rows, tables and a report."""
