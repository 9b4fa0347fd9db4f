"""adprun's sweeper. Hydra accepts one only from this package, and imports it in every program."""

from typing import Any

from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper


class ResumingSweeper(Sweeper):
    def __init__(self, params: Any = None) -> None:
        self._preset = [f"{key}={value}" for key, value in (params or {}).items()]

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self._config, self._loader = config, hydra_context.config_loader
        self._launcher = Plugins.instance().instantiate_launcher(
            hydra_context, task_function, config
        )

    def sweep(self, arguments: list[str]) -> None:
        from adprun.runs.sweep import run_sweep

        run_sweep(self._config, self._loader, self._launcher, [*self._preset, *arguments])
