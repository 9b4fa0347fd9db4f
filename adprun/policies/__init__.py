"""Policies: one protocol, its kinds, how they are followed, valued and stored."""
