"""adprun's sweeper. Hydra accepts one only from this package, and imports it in every program."""

from typing import Any

from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper


class ResumingSweeper(Sweeper):
    def __init__(self, params: Any = None, redo_outdated: bool = False) -> None:
        self._preset = [f"{key}={value}" for key, value in (params or {}).items()]

    def setup(self, *, hydra_context: Any, task_function: Any, config: Any) -> None:
        self._config, self._context = config, hydra_context
        self._launcher = Plugins.instance().instantiate_launcher(
            hydra_context, task_function, config
        )

    def sweep(self, arguments: list[str]) -> None:
        from adprun.runs.arguments import refuse_repeated_mappings
        from adprun.runs.sweep import raise_failures, run_sweep

        refuse_repeated_mappings(arguments)
        loader, grid = self._context.config_loader, [*self._preset, *arguments]
        jobs = run_sweep(self._config, loader, self._launcher, grid)
        if any(job.reason for job in jobs):  # Hydra would leave this out after an error
            self._context.callbacks.on_multirun_end(config=self._config, config_name="config")
        raise_failures(jobs)
