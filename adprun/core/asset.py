"""Where models that copy `envs/inventory.py` import these names from."""

from adprun.assets.statement import Asset, AssetLaw, Paths

__all__ = ["Asset", "AssetLaw", "Paths"]
