"""One module an environment: its mathematics, and little else."""
