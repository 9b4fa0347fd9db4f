"""Numbers that write_features a state, for the methods that do not keep a table."""
