"""Numbers that describe a state, for the methods that do not keep a table."""
