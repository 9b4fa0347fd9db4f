"""Least-squares temporal-difference methods.

Source: Forootani, Tipaldi, Ghaniee Zarch, Liuzza and Glielmo (2020). All of them keep the sample
means C of phi (phi - discount phi')' and y of phi r, and move the weights toward C w = y.
"""

from adprun.algos.td.lspi import Lspi
from adprun.algos.td.recursive import Lspe, Lstd, MgLspe, MgLstd

__all__ = ["Lspe", "Lspi", "Lstd", "MgLspe", "MgLstd"]
