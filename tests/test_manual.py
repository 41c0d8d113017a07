"""Run every example of the README and the manual, and every notebook."""

import glob
import os
import pathlib
import re
import shlex

import nbclient
import nbformat
import pytest

from jaxpdmp.cli import main

TOP = pathlib.Path(__file__).parent.parent
PAGES = [TOP / "README.md", TOP / "CONTRIBUTING.md", *sorted(TOP.glob("docs/*.md"))]
QUICK = ("README", "files", "saving", "formats", "background")
IN_CI = ("fitting", "estimating", "intervals", "waiting", "comparing")


def case(value, name):
    slow = pytest.mark.slow_but_in_ci if name.startswith(IN_CI) else pytest.mark.slow
    return pytest.param(value, id=name, marks=() if name.startswith(QUICK) else slow)


def examples(language):
    pattern = re.compile(rf"```{language}\n(.*?)```", re.DOTALL)
    return [(page, code) for page in PAGES for code in pattern.findall(page.read_text("utf-8"))]


def groups(language):
    """A page's examples run in order, in one namespace; those that need real data run apart."""
    found = {}
    for page, code in examples(language):
        found.setdefault(page.name + " (real data)" * ("JAXPDMP_DATA" in code), []).append(code)
    return [case(codes, name) for name, codes in found.items()]


@pytest.fixture
def folder(codes, request, tmp_path, monkeypatch):
    if "JAXPDMP_DATA" in codes[0]:
        monkeypatch.setenv("JAXPDMP_DATA", str(request.getfixturevalue("data_folder").resolve()))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("codes", groups("python"))
def test_python_examples_run_and_print_no_nan(codes, folder, capsys):
    exec("\n".join(codes), {})
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


@pytest.mark.parametrize("codes", groups("console"))
def test_commands_print_what_the_manual_shows(codes, folder, capsys):
    for example in "".join(codes).split("$ jaxpdmp ")[1:]:
        command, *shown = example.splitlines()
        words = map(os.path.expandvars, shlex.split(command))
        assert main([name for word in words for name in sorted(glob.glob(word)) or [word]]) == 0
        printed = capsys.readouterr().out
        assert [line for line in shown if line not in printed] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, heading in re.findall(
            r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")
        ):
            file = page.parent / target
            assert file.exists(), (page, target)
            if heading:
                text = file.read_text("utf-8").lower().replace("`", "")
                assert f"# {heading.replace('-', ' ')}\n" in text, (page, heading)


@pytest.mark.parametrize("file", [case(f, f.stem) for f in sorted(TOP.glob("notebooks/*.ipynb"))])
def test_notebooks_run_and_draw(file, request, monkeypatch, tmp_path):
    assert file.stat().st_size < 500_000
    if "JAXPDMP_DATA" in file.read_text("utf-8"):
        monkeypatch.setenv("JAXPDMP_DATA", str(request.getfixturevalue("data_folder").resolve()))
    monkeypatch.setenv("JAXPDMP_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(file, 4)
    nbclient.NotebookClient(notebook, timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
