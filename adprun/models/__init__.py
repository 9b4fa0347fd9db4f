"""What a model is: the ways to state one, what is derived from each, and the checks on users' code.

A statement is an event model (`events`), a plain class (`plain`), a table, or a step written for
numba (`handwritten`). Each builds some *forms*, and `model.Model` derives the rest when they are
first needed. Two forms matter. The *listed* one serves exact methods: `search` lists states that
are vectors, in compiled code, and `exploring` those that are any Python objects. The *simulated*
one serves all other methods, by the one contract in `simulator`.
"""
