"""What a run is asked to do, and the names by which its work is recognised again."""

import functools
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from omegaconf import DictConfig, OmegaConf

from adprun.policies.storage import POLICY_FILE
from adprun.reports.publish import safe_name

_LATER_DEFAULTS: dict[str, dict[str, Any]] = {
    "algo": {"parameters": None},
    "env": {"columns": None, "terminal_reward": None},
    "eval": {"bound": "auto", "bound_effort": 1},
}


@dataclass(frozen=True)
class Request:
    env: str
    algo: str
    settings: dict[str, Any]  # env, algo, eval and seed
    report: Any = True

    @classmethod
    def of(cls, config: DictConfig, hydra: Any) -> Self:
        keys = [str(key) for key in config if key != "hydra"]
        settings = {key: _resolved(config[key]) for key in keys}
        report = settings.pop("report")
        return cls(hydra.runtime.choices.env, hydra.runtime.choices.algo, settings, report)

    @property
    def names(self) -> dict[str, Any]:
        return {"env": self.env, "algo": self.algo, "seed": self.settings["seed"]}

    def folder_name(self) -> str:
        """It differs whenever a setting, an input file or a user's module does."""
        inputs = [_inputs(self.settings[group]) for group in ("env", "algo")]
        label = safe_name("{env}-{algo}-seed{seed}".format(**self.names))
        return f"{label}-{_digest([self.names, _as_first_released(self.settings), inputs])}"

    def model_name(self) -> str:
        env = self.settings["env"]
        return _digest([env, _inputs(env), self.settings["eval"].get("max_states")])


def _as_first_released(settings: dict[str, Any]) -> dict[str, Any]:
    """Without the settings that came later and are at their defaults, so that old sweeps resume."""

    def kept(group: str, own: Any) -> Any:
        if not isinstance(own, dict):
            return own
        later = _LATER_DEFAULTS.get(group, {})
        return {key: value for key, value in own.items() if (key, value) not in later.items()}

    return {group: kept(group, own) for group, own in settings.items()}


def _resolved(value: Any) -> Any:
    if OmegaConf.is_config(value):
        return OmegaConf.to_container(value, resolve=True, throw_on_missing=True)
    return value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def _inputs(settings: Any) -> list[str]:
    if not isinstance(settings, dict):
        return []
    path = Path(str(settings.get("path"))).expanduser()
    module = Path(*str(settings.get("_target_")).split(".")[:-1] or ["_"]).with_suffix(".py")
    features = Path(*str(settings.get("features")).split(".")[:-1] or ["_"]).with_suffix(".py")
    policy = Path(str(settings.get("policy"))).expanduser()
    others: tuple[Path, ...] = (
        policy,
        Path(*policy.name.split(".")[:-1] or ["_"]).with_suffix(".py"),
    )
    others += (Path(str(settings.get("terminal_reward"))).expanduser(),)
    own = [] if module.parts[0] == "adprun" else [module]
    found = [file for file in (path, path / POLICY_FILE, features, *own, *others) if file.is_file()]
    return [_file_digest(file.resolve(), file.stat().st_mtime_ns) for file in found]


@functools.cache
def _file_digest(path: Path, modified: int) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # the job itself will say why
        return ""
