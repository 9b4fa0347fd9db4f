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
SEVERAL_SWEEPS = Path("outputs/report")  # where their report goes, unless --out says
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
    elif arguments[:1] in (["export"], ["list"], ["paper"], ["report"], ["rerun"]):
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
    report = commands.add_parser("report")
    report.add_argument("folders", nargs="+", type=Path, help="of a run, a paper, or some sweeps")
    report.add_argument("--out", type=Path, help="another folder to write the report to")
    exporting = commands.add_parser("export")
    exporting.add_argument("folder", type=Path, help="of a finished run")
    exporting.add_argument("file", type=Path, help="the Python file to write its policy to")
    rerun = commands.add_parser("rerun", epilog="Further key=value settings change the run's own.")
    rerun.add_argument("folder", type=Path, help="of a finished run")
    paper = commands.add_parser("paper")
    paper.add_argument("name", help="a paper from `adprun list`, or all")
    paper.add_argument("--quick", action="store_true", help="a small version, to try things out")
    paper.add_argument("--out", type=Path, default=Path("outputs/papers"), help="the parent folder")
    paper.add_argument("--data", type=Path, help="for testbeds: Topaloglu's airline files")
    for each in (report, paper):
        each.add_argument("--format", type=_formats, default=[], help="for print: pdf,svg,tex")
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
    elif options.command == "export":
        from adprun.api import load

        load(options.folder).export(options.file)
        print(options.file)
    elif options.command == "report":
        from adprun.reports.publish import export

        folder = _report(options.folders, options.out, is_for_print=bool(options.format))
        if options.format:
            export(folder, options.format)
        print(folder / "report.html")
    else:
        from adprun.papers import regenerate

        regenerate(options.name, options.out, options.quick, extra, options.data, options.format)


def _formats(text: str) -> list[str]:
    from adprun.reports.publish import FORMATS

    chosen = [name for name in text.lower().split(",") if name != "png"]  # which is always made
    if unknown := [name for name in chosen if name not in FORMATS]:
        raise argparse.ArgumentTypeError(f"choose among {','.join(FORMATS)}, not {unknown[0]!r}")
    return chosen


def _report(folders: list[Path], out: Path | None, is_for_print: bool) -> Path:
    """Draw a stored report, or make it first if need be. Return the folder that has it."""
    from adprun.reports.publish import PAGE_FILE, UNFINISHED, publish, redraw, stored_page

    folder, *others = folders
    is_sweep = (folder / "sweep.json").exists()
    if others or (is_sweep and (out or is_for_print or not (folder / PAGE_FILE).exists())):
        from adprun.runs.summaries import report_sweeps

        out = out or (SEVERAL_SWEEPS if others else folder)
        report_sweeps(folders, out)
        return out
    if (folder / UNFINISHED).exists():
        from adprun.api import load
        from adprun.runs.extras import finish_run

        finish_run(folder, load)
    elif not out or out.resolve() == folder.resolve():
        redraw(folder)
    if out and out.resolve() != folder.resolve():
        from adprun.runs.summaries import clear_for_report

        page = stored_page(folder)
        clear_for_report(out)
        publish(out, page)
    return out or folder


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
