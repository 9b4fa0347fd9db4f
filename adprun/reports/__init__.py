"""From stored results to plots, tables and HTML. Nothing here recomputes a result."""
