"""Where the configuration lives. Light to import, so that --help answers at once."""

import uuid
from pathlib import Path

from omegaconf import OmegaConf

_PACKAGE = Path(__file__).resolve().parent.parent
ROOT = _PACKAGE if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent  # installed, or a checkout
CONF = ROOT / "conf"
EXPERIMENTS = ROOT / "experiments"


def own_conf() -> Path:
    """The user's conf/ in the working directory, or else ours again."""
    return Path("conf").resolve() if Path("conf").is_dir() else CONF


def register_resolvers() -> None:
    register = OmegaConf.register_new_resolver
    register("adprun_root", ROOT.as_posix, replace=True)
    register("adprun_own_conf", lambda: own_conf().as_posix(), replace=True)
    register("adprun_uid", lambda: uuid.uuid4().hex[:6], use_cache=True, replace=True)
