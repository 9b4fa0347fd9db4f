"""One run, a sweep, and the folders that they leave."""
