"""`liso refine`, and the figure."""

import io
import json
import os
import sys

import pytest

from liso_jax._cli.main import main


@pytest.fixture
def path(sweep, tmp_path):
    sweep.to_csv(tmp_path / "trials.csv", index=False)
    return tmp_path / "trials.csv"


def run(path, *options):
    return main(["refine", str(path), "--minimize", "val_loss", *map(str, options)])


def test_the_table_shows_the_suggestion_beside_the_best_trial(path, sweep, clean, capsys):
    assert run(path) == 0
    lines = capsys.readouterr().out.splitlines()
    best = sweep.loc[sweep.val_loss.idxmin()]
    (units,) = [line.split() for line in lines if line.startswith("units")]
    spread = f"{clean.spread['units']:.3g}"
    assert units == ["units", str(clean.x["units"]), str(best.units), "+-", spread, "integer"]
    assert any(line.startswith(f"Effective sample size {clean.ess:.1f}") for line in lines)


def test_json_and_flags(path, clean, capsys):
    assert run(path, "--json") == 0
    assert json.loads(capsys.readouterr().out)["x"] == clean.x
    assert run(path, "--json", "--params", "lr,units", "--linear", "lr", "--real", "units") == 0
    assert json.loads(capsys.readouterr().out)["kinds"] == {"lr": "real", "units": "real"}


def test_warnings_leave_the_json_readable(path, sweep, capsys):
    sweep.head(9).to_csv(path)
    assert run(path, "--json") == 0
    out, err = capsys.readouterr()
    assert "Too few trials" in json.loads(out)["warnings"][0]
    assert "liso: warning: Too few trials" in err


def test_the_figure_marks_the_suggestion(clean):
    panels = clean.plot().axes
    assert [panel.get_xscale() for panel in panels] == ["linear", "log", "linear", "linear"]
    marks = [panel.lines[0].get_xdata()[0] for panel in panels[1:]]
    assert marks == [clean.x["lr"], clean.x["dropout"], clean.x["units"]]


def test_text_from_the_file_is_not_interpreted(path, tmp_path, capsys):
    path.write_text("mode,val_loss\n" + "$\\nosuch{$,1\n\x1b[2J<b>,2\n" * 5 + "\x1b[2J<b>,0.9\n")
    assert run(path, "--plot", tmp_path / "plot.svg") == 0
    assert r"\x1b[2J<b>" in capsys.readouterr().out
    drawing = (tmp_path / "plot.svg").read_text()
    assert "nosuch" in drawing
    assert "<b>" not in drawing


@pytest.mark.parametrize(
    ("plot", "message"),
    [("trials.csv", "would overwrite"), ("a.doc", "name of a format"), ("b/a.png", "no folder")],
)
def test_a_bad_plot_path_is_refused(path, capsys, plot, message):
    before = path.read_bytes()
    assert run(path, "--plot", path.parent / plot) == 2
    assert message in capsys.readouterr().err
    assert path.read_bytes() == before


def test_a_missing_file_is_one_line(tmp_path, capsys):
    assert run(tmp_path / "absent.csv") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "absent.csv" in line


def test_a_name_outside_the_code_page_is_escaped(path, monkeypatch):
    path.write_text("режим,val_loss\n" + "да,1\nno,2\n" * 5, encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run(path) == 0
    assert "режим" in sys.stdout.buffer.getvalue().decode("unicode_escape")


def test_a_closed_pipe_ends_the_command_quietly(path, capsys, monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        assert run(path) == 141
    assert capsys.readouterr().err == ""


def test_a_figure_that_needs_a_missing_tex_is_one_line(path, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "t.pgf").write_text("the last figure")
    assert run(path, "--plot", tmp_path / "t.pgf") == 2
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert "t.pgf could not be drawn" in line
    assert "latex" in line
    assert "suggested" in out
    assert (tmp_path / "t.pgf").read_text() == "the last figure"
