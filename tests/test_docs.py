"""The code in the README and the docs runs, and the vignettes print what their pages show."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import etdid
from etdid.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert " ".join(shown.split()) in " ".join(printed.split())
    for command in blocks(page, "sh"):
        if command.startswith("etdid "):
            assert main(shlex.split(command.replace("\\\n", ""))[1:]) == 0


@pytest.mark.parametrize("script", VIGNETTES, ids=lambda script: script.stem)
def test_vignettes(script, tmp_path):
    small = ["--reps", "20", "--sizes", "250"] * (script.stem == "monte_carlo")
    printed = subprocess.check_output([sys.executable, script, *small], cwd=tmp_path, text=True)
    expected = ["Table S3", "(0.874)"] if small else blocks(script.with_suffix(".md"), "text")
    assert expected
    for shown in expected:
        assert " ".join(shown.split()) in " ".join(printed.split())


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "vignettes").glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for kind in (etdid.Result, etdid.Comparison) for name in dir(kind)]
    for name in [*etdid.__all__, *members, *inspect.signature(etdid.atem).parameters]:
        assert name.startswith("_") or f"`{name}" in page, name


def test_docstring_examples():
    assert doctest.testmod(etdid.api).failed == 0
