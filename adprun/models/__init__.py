"""The ways to state a model, what each derives, and the checks on users' code."""
