"""One package a family of methods."""
