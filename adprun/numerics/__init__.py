"""Sparse solves, linear programs, graphs and statistics. Nothing here knows of decisions."""
