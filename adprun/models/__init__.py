"""What a model is: the ways to state one, what is derived from each, and the checks on users' code.

A user states an *environment*: an event model (`events`), a plain class (`plain`), a table, or a
step written for numba (`handwritten`). Each builds some *forms*, and `model.Model` derives the rest
when they are first needed. Two forms matter.

- The *listed* form has every state, and serves the exact methods. `search` lists states that are
  vectors, in compiled code, and `exploring` those that are any Python objects.
- The *simulated* form serves all other methods, by the one contract in `simulator`.

What any statement may add has a module each: rules and parts (`declarations`), `limits`, `endings`,
`choices` of action, real-valued `worlds`, and the `clock` of continuous time. `arguments` says
which argument of a user's function gets what, and `purity`, `check` and `faults` find and explain
slips.
"""
