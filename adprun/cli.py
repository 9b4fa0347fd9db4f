"""The `adprun` command. Heavy imports wait until the settings are known to be well formed."""

import argparse
import atexit
import gc
import os
import signal
import socket
import sys
import time
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from adprun.core.deadline import pardons
from adprun.core.errors import InputError, naming_missing_internals
from adprun.core.threads import start_helper

INTERRUPTED = 130
# After Ctrl-C, Python has this long to clean up before the process is ended.
GRACE_SECONDS = 1.0
OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    # Threaded BLAS sums in an order that depends on the thread count, and would oversubscribe.
    for library in ("OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    os.environ["MPLBACKEND"] = "agg"  # a notebook names its own, which need not be installed here
    if hasattr(signal, "SIGCHLD"):  # if our parent ignores it, no child of ours can be waited for
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _stop_promptly_on_interrupt()
    # The libraries make a million lasting objects. Searching those for garbage, as they are
    # imported and again at the exit, took a quarter of a short run.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        _dispatch(sys.argv[1:])
    except KeyboardInterrupt:
        _quit_interrupted()
    except InputError as error:
        _fail(str(error))
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os._exit(1)
    except OSError as error:
        _fail(f"Cannot write {error.filename or 'the output'}: {error.strerror or error}.")
    except MemoryError:
        _fail("Out of memory. Try a smaller model, or a method that does not list the states.")


@naming_missing_internals()
def _dispatch(arguments: list[str]) -> None:
    if "--version" in arguments:
        print(f"adprun {metadata.version('adprun')}")
    elif arguments[:1] in (["list"], ["paper"], ["report"], ["rerun"]):
        _command(arguments)
    else:
        from adprun.runs.launch import launch

        only_check = arguments[:1] == ["check"]
        launch(arguments[1:] if only_check else arguments, only_check=only_check)


def _command(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="adprun")
    commands = parser.add_subparsers(dest="command")
    topics = ["envs", "algos", "presets", "papers", "fits"]
    commands.add_parser("list").add_argument("topic", nargs="?", choices=topics)
    commands.add_parser("report").add_argument("folder", type=Path, help="of a run, sweep or paper")
    rerun = commands.add_parser("rerun", epilog="Further key=value settings change the run's own.")
    rerun.add_argument("folder", type=Path, help="of a finished run")
    paper = commands.add_parser("paper")
    paper.add_argument("name", help="a paper from `adprun list`, or all")
    paper.add_argument("--quick", action="store_true", help="a small version, to try things out")
    paper.add_argument("--out", type=Path, default=Path("outputs/papers"), help="the parent folder")
    paper.add_argument("--data", type=Path, help="for testbeds: Topaloglu's airline files")
    paper.epilog = "Further key=value settings go to every sweep, such as hydra/launcher=joblib."
    options, extra = parser.parse_known_args(arguments)
    if options.command == "rerun":
        from adprun.runs.launch import launch

        launch(extra, options.folder)
        return
    if extra and (options.command != "paper" or not all("=" in item for item in extra)):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if options.command == "list":
        from adprun.runs.overview import listing

        print(listing(options.topic))
    elif options.command == "report":
        _report(options.folder)
        print(options.folder / "report.html")
    else:
        from adprun.papers import regenerate

        regenerate(options.name, options.out, options.quick, extra, options.data)


def _report(folder: Path) -> None:
    """Draw a stored report; or make it first, if its run or its sweep did not get so far."""
    from adprun.reports.publish import PAGE_FILE, UNFINISHED, redraw

    if (folder / UNFINISHED).exists():
        from adprun.api import load
        from adprun.runs.extras import finish_run

        finish_run(folder, load)
    elif (folder / "sweep.json").exists() and not (folder / PAGE_FILE).exists():
        from adprun.runs.sweep import report_sweep, stored_jobs

        report_sweep(folder, stored_jobs(folder), name=None, draw=True, notes=[])
    else:
        redraw(folder)


def _fail(message: str) -> NoReturn:
    print(f"adprun: {message}", file=sys.stderr)
    sys.exit(1)


def _quit_interrupted() -> NoReturn:
    os.write(2, b"\nadprun: interrupted.\n")
    os._exit(INTERRUPTED)


def _stop_promptly_on_interrupt() -> None:
    """Make Ctrl-C end the process within a second.

    Python cannot act on Ctrl-C inside a factorisation or an LP solver, but a thread can.
    """
    heard, wake = socket.socketpair()
    wake.setblocking(False)
    signal.set_wakeup_fd(wake.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with heard, wake:
            while signal.SIGINT not in heard.recv(1) or pardons.acquire(blocking=False):
                continue
            time.sleep(GRACE_SECONDS)
            _quit_interrupted()

    start_helper(watch)
