"""What a result was made from: our own code, and the user's files and modules."""

import ast
import functools
import hashlib
import platform
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from adprun.core.errors import InputError
from adprun.core.settings import imported
from adprun.policies.storage import POLICY_FILE

_LIBRARIES = ("adprun", "numpy", "scipy", "numba", "cvxpy", "highspy")


@functools.cache
def versions() -> dict[str, str]:
    """A checkout changes between version numbers, so its source has a digest too."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"python": platform.python_version(), **libraries, "adprun_source": source}


def is_outdated(result: Mapping[str, Any]) -> bool:
    stored = result.get("versions", {})
    return any(stored.get(key) != versions()[key] for key in ("adprun", "adprun_source"))


def named_files(settings: Mapping[str, Any]) -> list[Path]:
    """The files that a group's settings name, and its modules in the working directory."""

    def file(key: str) -> Path:
        return Path(str(settings.get(key))).expanduser()

    def module(name: Any) -> Path:
        return Path(*str(name).split(".")[:-1] or ["_"]).with_suffix(".py")

    own = [] if _is_ours(kind := str(settings.get("_target_"))) else [module(kind)]
    candidates = [file("path"), file("path") / POLICY_FILE, module(settings.get("features")), *own]
    candidates += [file("policy"), module(file("policy").name), file("terminal_reward")]
    return [each.resolve() for each in candidates if each.is_file()]


def other_modules(settings: Mapping[str, Any]) -> list[Path]:
    """Those of its functions, its class and that one's bases, wherever they are imported from."""
    modules = set()
    for key in ("_target_", "features", "policy"):
        if "." in (name := str(settings.get(key))) and not _is_ours(name):
            with suppress(InputError):  # the job itself will say why
                found = imported(name, key) if not Path(name).is_file() else None
                modules |= {each.__module__ for each in getattr(found, "__mro__", [])}
                modules |= {name.rpartition(".")[0], getattr(found, "__module__", "")}
    theirs = [m for m in modules if m in sys.modules and not _is_ours(m)]
    files = (getattr(sys.modules[name], "__file__", None) for name in sorted(theirs))
    named = named_files(settings)
    return [path for file in files if file and (path := Path(file).resolve()) not in named]


def imported_modules(settings: Mapping[str, Any]) -> list[Path]:
    """The user's further modules: those that the named ones import, at any depth."""
    own = [path for path in other_modules(settings) + named_files(settings) if path.suffix == ".py"]
    found = list(own)
    for path in found:  # grows as modules are found
        for each in _imports(path, path.stat().st_mtime_ns):
            found += [each] * (each not in found)
    return sorted(found[len(own) :])


@functools.cache
def _imports(path: Path, modified: int) -> list[Path]:
    """Read from the source, so that an import within a method counts before it has run."""
    try:
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
    except (OSError, SyntaxError, ValueError):  # the job itself will say why
        return []
    homes, found = (
        [home for home in (Path.cwd(), *map(Path, sys.path)) if not _is_installed(home)],
        [],
    )
    for node in nodes:
        if isinstance(node, ast.Import):
            found += [_files(alias.name, homes) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            roots = list(path.parents[node.level - 1 : node.level]) if node.level else homes
            found += [_files(f"{node.module or ''}.{alias.name}", roots) for alias in node.names]
    return [file for files in found for file in files]


def _files(name: str, homes: list[Path]) -> list[Path]:
    """Of a dotted name: its packages' and its module's."""
    parts = [] if _is_ours(name) else name.strip(".").split(".")
    stems = [home.joinpath(*parts[:k]) for home in homes for k in range(1, len(parts) + 1)]
    files = [file for stem in stems for file in (Path(f"{stem}.py"), stem / "__init__.py")]
    return [file.resolve() for file in files if file.is_file()]


def _is_installed(home: Path) -> bool:
    libraries = {"site-packages", "dist-packages"} & set(home.parts)
    return bool(libraries) or home.is_relative_to(sysconfig.get_path("stdlib"))


def _is_ours(name: str) -> bool:
    return name.partition(".")[0] in ("adprun", "abc", "typing")


def digests(files: list[Path]) -> list[str]:
    return [_file_digest(file, file.stat().st_mtime_ns) for file in files]


@functools.cache
def _file_digest(path: Path, modified: int) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:  # the job itself will say why
        return ""
