"""Turning a generic loop and a user's methods into one piece of machine code that means the same.

A loop is written against placeholders (`loops`). `linking` fills them and compiles the result, and
`cache` keeps it on disk. `methods` lets compiled code read `self`, and `guards` holds it to
Python's arithmetic. This package is the only one that leans on numba's compiler internals.
"""
