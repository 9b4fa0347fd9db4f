"""The manual's `sh` and `python` blocks are run. Those marked `bash` install, or need Slurm."""

import doctest
import inspect
import re
import shlex
import sys
from pathlib import Path

import pytest

import adprun
from adprun import cli
from adprun.runs.overview import listing
from tests.helpers import ROOT, command, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(?:this as `([^`]+)`[^`]*?)?```(\w+)\n(.*?)```", re.DOTALL)


def run_line(line, monkeypatch):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "adprun"
    monkeypatch.setattr(sys, "argv", [program, *arguments])
    try:
        cli.main()
    except SystemExit as exit:
        assert not exit.code, line


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_works_as_written(page, monkeypatch):
    monkeypatch.setattr(cli, "_stop_promptly_on_interrupt", lambda: None)
    monkeypatch.syspath_prepend(Path.cwd())
    text, names = page.read_text(encoding="utf-8"), {}
    for name, language, body in BLOCK.findall(text):
        if name:
            shipped = ROOT / ("experiments/data" if language == "csv" else "examples") / name
            assert body == shipped.read_text()
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(body)
        elif language == "python":
            exec(body, names)
        elif language == "sh":
            for line in body.splitlines():
                run_line(line, monkeypatch)
    links = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", adprun.__all__)
def test_a_public_name_has_an_example_that_works(name):
    assert f"::: adprun.{name}\n" in (ROOT / "docs/python.md").read_text(encoding="utf-8")
    if name == "load":
        run("env=queue", "algo=exact", folder="outputs/queue")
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
