"""Readers for files as people really save them. What is ambiguous is refused, with the cause."""
