"""Specialising loops for a model, their cache, random streams and threads."""
