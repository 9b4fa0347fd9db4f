"""The listed form of a model: states, sparse rows, backups, chains and their error bounds."""
