"""The manual's `sh` and `python` blocks are run. Those marked `bash` install, or need Slurm."""

import re
import shlex
import sys
from pathlib import Path

import pytest

import adprun
from adprun import cli
from tests.helpers import ROOT, command

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?:this as `([^`]+)`[^`]*?)?```(\w+)\n(.*?)```", re.DOTALL)


def run_line(line, monkeypatch):
    program, *arguments = shlex.split(line, comments=True)
    assert program == "adprun"
    monkeypatch.setattr(sys, "argv", [program, *arguments])
    try:
        cli.main()
    except SystemExit as exit:
        assert not exit.code, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_works_as_written(page, monkeypatch):
    monkeypatch.setattr(cli, "_stop_promptly_on_interrupt", lambda: None)
    text = page.read_text(encoding="utf-8")
    for name, language, body in BLOCK.findall(text):
        if name:
            shipped = ROOT / ("experiments/data" if language == "csv" else "examples") / name
            assert body == shipped.read_text()
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(body)
        elif language == "python":
            exec(body, {})
        elif language == "sh":
            for line in body.splitlines():
                run_line(line, monkeypatch)
    links = re.findall(r"\]\((?!https:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_public_names_exist_and_are_documented():
    page = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert all(getattr(adprun, name) and f"`{name}" in page for name in adprun.__all__)


def test_shell_completion(monkeypatch):
    monkeypatch.setenv("COMP_LINE", "adprun algo=mg_")
    assert command("-sc", "query=bash").stdout.split() == ["algo=mg_lspe", "algo=mg_lstd"]
