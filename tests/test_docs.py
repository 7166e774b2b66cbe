"""The code in the README and the docs runs, and the vignettes print what their pages show."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

import etdid
from etdid.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.py"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.M)
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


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
    small = ["--reps", "20", "--sizes", "250"] if script.stem == "monte_carlo" else []
    printed = subprocess.check_output([sys.executable, script, *small], cwd=tmp_path, text=True)
    expected = ["Table S3", "(0.874)"] if small else blocks(script.with_suffix(".md"), "text")
    assert expected
    for shown in expected:
        assert " ".join(shown.split()) in " ".join(printed.split())


def test_the_notebook_runs_and_shows_tables_and_figures():
    notebook = nbformat.read(ROOT / "vignettes" / "union_wages.ipynb", as_version=4)
    nbclient.execute(notebook)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    shown = [output.data for output in outputs if "data" in output]
    assert sum("image/png" in data for data in shown) == 2
    tables = [data["text/html"] for data in shown if "text/html" in data]
    assert len(tables) == 3 and "TWFE" in tables[2] and max(map(len, tables)) < 100_000


def test_links_lead_somewhere():
    for page in [*PAGES, *(ROOT / "vignettes").glob("*.md")]:
        links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
        for file, anchor in links:
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"


def test_the_api_page_names_everything_public():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    members = [name for kind in (etdid.Result, etdid.Comparison) for name in dir(kind)]
    for name in [*etdid.__all__, *members, *inspect.signature(etdid.atem).parameters]:
        assert name.startswith("_") or f"`{name}" in page, name
