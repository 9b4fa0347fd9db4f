"""Where configurations name the SPAR family, which lives with the assets."""

from adprun.assets.spar import BatchSpar, RtdpSpar, Spar, UniformSpar

__all__ = ["BatchSpar", "RtdpSpar", "Spar", "UniformSpar"]
