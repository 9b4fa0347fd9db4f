"""The vocabulary that everything else uses. Read this first."""
