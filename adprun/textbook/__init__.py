"""The baselines of reinforcement learning, written with adprun's public names alone.

Each file stands by itself, so that it can be copied as the start of an algorithm of one's own.
"""
