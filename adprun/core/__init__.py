"""The vocabulary that environments and algorithms share. Everything in here maximises."""
