"""The examples in the README and the manual, and the notebooks, run as they are written."""

import inspect
import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PRINTS = re.compile(r"^print\(.*\)  # (.*)$", re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_print_what_their_comments_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text("utf-8")))
    had_x64 = jax.config.jax_enable_x64
    try:
        exec(compile(code, page.name, "exec"), {"__name__": "__main__"})
    finally:
        jax.config.update("jax_enable_x64", had_x64)  # a page may set it, and later tests share it
    printed, promised = capsys.readouterr().out.splitlines(), PRINTS.findall(code)
    assert promised
    assert [line for line in promised if line not in printed] == [], printed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_runs_and_draws_as_many_pictures_as_it_stores(path):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")

    def pictures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert pictures(nbclient.execute(notebook, cwd=path.parent, timeout=900)) == stored > 0


@pytest.mark.parametrize(
    "package", ["", ".control", ".experiments", ".host", ".interop", ".refine", ".rl"]
)
def test_the_api_page_has_every_public_name_and_keyword(package):
    module = pytest.importorskip(f"liso_jax{package}")
    names = [*module.__all__]
    if hasattr(module, "minimize"):
        names += inspect.signature(module.minimize).parameters
    page = (ROOT / "docs/api.md").read_text("utf-8")
    code = re.findall(r"\w+", " ".join(re.findall(r"`+([^`]+)`+", page)))
    assert [name for name in names if name not in code] == []
