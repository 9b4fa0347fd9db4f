"""The manual's `sh` and `python` blocks are run. Those marked `bash` install, or need Slurm."""

import doctest
import inspect
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import adprun
from adprun import cli
from adprun.runs.overview import listing
from tests.helpers import ROOT, command, run, sweep

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:this as `([^`]+)`[^`]*?)?```(\w+)\n(.*?)```", re.DOTALL)
OUTPUT = re.compile(r"(\S+ on \S+ \(.*\)|Score)\n")
FIGURE = re.compile(r"(at most |proved to )?(-?\d[\d.]*(?:e-?\d+)?)(%?)(?: ± ([\d.]+)%?| (paths))?")


def run_line(line, monkeypatch):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "adprun"
    monkeypatch.setattr(sys, "argv", [program, *arguments])
    try:
        cli.main()
    except SystemExit as exit:
        assert not exit.code, line


def same_line(shown, real):
    """Another processor rounds otherwise, so a learned figure need only agree to its error."""
    if FIGURE.sub(r"\1#\3\5", shown).split() != FIGURE.sub(r"\1#\3\5", real).split():
        return False
    for one, other in zip(FIGURE.findall(shown), FIGURE.findall(real), strict=True):
        kind, figure, _, error, paths = one
        room = {"at most ": 0.25 * float(figure), "proved to ": 100 * float(figure), "": 0}[kind]
        room += float(error or 0) + float(other[3] or 0)
        if not paths and abs(float(figure) - float(other[1])) > room:
            return False
    return True


@pytest.mark.parametrize(
    ("real", "same"),
    [
        ("value 4.99 ± 0.02 (64 paths), bound 4.5, at most 2.9%", True),
        ("value 5.05 ± 0.02 (32 paths), bound 4.5, at most 2.6%", False),
        ("value 5.00 ± 0.01 (32 paths), bound 4.6, at most 2.6%", False),
        ("value 5.00 ± 0.01 (32 paths), bound 4.5, at most 3.6%", False),
        ("value 5.00 ± 0.01 (32 paths), optimum 4.5, at most 2.6%", False),
    ],
)
def test_outputs_are_compared_to_their_errors(real, same):
    assert same_line("value  5.00 ± 0.01 (32 paths), bound 4.5, at most 2.6%", real) == same


@pytest.mark.slow
@pytest.mark.plain
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_page_works_as_written(page, monkeypatch, capsys):
    monkeypatch.setattr(cli, "_stop_promptly_on_interrupt", lambda: None)
    monkeypatch.syspath_prepend(Path.cwd())
    text, names = page.read_text(encoding="utf-8"), {}
    shutil.copy(ROOT / "examples" / "shelf.py", ".")  # later pages build on the tutorial
    for name, language, body in BLOCK.findall(text):
        printed = capsys.readouterr().out
        if name:
            shipped = ROOT / ("experiments/data" if language == "csv" else "examples") / name
            assert body == shipped.read_text()
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(body)
        elif language == "python":
            exec(body, names)
        elif language == "sh":
            for line in body.replace("\\\n", "").splitlines():
                run_line(line, monkeypatch)
        elif language == "console" or OUTPUT.match(body):
            for shown in body.splitlines():
                assert any(same_line(shown, real) for real in printed.splitlines()), printed
    links = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
def test_the_table_of_papers_has_commands_that_run(monkeypatch):
    monkeypatch.setattr(cli, "_stop_promptly_on_interrupt", lambda: None)
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `(adprun .*?)` \| `make (.*?)` \|", text)
    targets = re.search(r"PAPERS := (.*)", (ROOT / "Makefile").read_text())[1]
    assert [target for _, target in rows] == targets.split()
    for line, _ in rows:
        run_line(f"{line} report=false", monkeypatch)


@pytest.mark.slow
def test_the_examples_that_the_manual_only_names_run(monkeypatch):
    monkeypatch.setattr(cli, "_stop_promptly_on_interrupt", lambda: None)
    shutil.copytree(ROOT / "examples", ".", dirs_exist_ok=True)
    monkeypatch.syspath_prepend(Path.cwd())
    huge = "env.capacity=100000000 algo=pg_regenerative algo.epochs=500000 eval.paths=200"
    run_line(f"adprun env=fast_shop {huge}", monkeypatch)
    run_line("adprun env=store.Store algo=tune", monkeypatch)
    run_line("adprun env=shop algo=lookahead algo.depth=2", monkeypatch)


def test_the_reference_names_what_is_public_with_its_arguments():
    text = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    cells = " ".join(re.findall(r"^\| (`.*?) \|", text, re.MULTILINE))
    entries = dict(re.findall(r"`(\w+)(\(.*?\))?`", cells))
    assert sorted(entries) == adprun.__all__
    for name, shown in entries.items():
        if shown:
            real = inspect.signature(getattr(adprun, name)).parameters.values()
            plain = inspect.Signature([each.replace(annotation=each.empty) for each in real])
            assert shown.replace('"', "'") == str(plain)


@pytest.mark.plain
@pytest.mark.parametrize("name", adprun.__all__)
def test_a_public_name_has_an_example_that_works(name):
    if name == "load":
        run("env=queue", "algo=exact", folder="outputs/queue")
    if name == "load_sweep":
        sweep("env=queue", "algo=exact", "seed=0,1", folder="outputs/queues")
    text = inspect.getdoc(getattr(adprun, name))
    example = doctest.DocTestParser().get_doctest(text, {"adprun": adprun}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_list_fits_a_screen():
    lines = listing().splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    assert "spar_table_2" in listing("presets") and "spar_table_2" not in listing()


def test_shell_completion(monkeypatch):
    monkeypatch.setenv("COMP_LINE", "adprun algo=mg_")
    assert command("-sc", "query=bash").stdout.split() == ["algo=mg_lspe", "algo=mg_lstd"]
