"""`liso bench`."""

import sys
from unittest import mock

import pytest
from study_cases import March, bowl, compare

from liso_jax._cli import bench
from liso_jax._cli.main import main
from liso_jax.experiments import load

pytest.importorskip("matplotlib")
SMALL = ["bench", "--dim", "2", "--functions", "1", "--runs", "3", "--budget", "300"]


@pytest.mark.slow
def test_it_writes_the_table_the_figures_and_the_study(tmp_path, capsys, monkeypatch):
    kept = {name: bench._METHODS[name] for name in ("CovarianceLiso", "CMA-ES", "RandomSearch")}
    monkeypatch.setattr(bench, "_METHODS", kept)
    monkeypatch.setitem(sys.modules, "evosax", None)
    assert main([*SMALL, "--out", str(tmp_path)]) == 0
    printed, study = capsys.readouterr().out, load(tmp_path / "bench_d2.npz")
    assert study.table().solved == {"CovarianceLiso": 1, "RandomSearch": 0}
    assert "CovarianceLiso is better" in printed
    assert "Install evosax" in printed
    assert (tmp_path / "bench_d2.md").read_text("utf-8") in printed
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--dim", "1"], "--dim"),
        (["--budget", "0"], "--budget"),
        (["--functions", "25"], "1 to 24"),
        (["--out", __file__], "must be a folder"),
    ],
)
def test_bad_flags_end_in_one_line(tmp_path, capsys, flags, message):
    assert main([*SMALL, "--out", str(tmp_path / "out"), *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_ctrl_c_keeps_the_runs_so_far(tmp_path, monkeypatch):
    interrupt = KeyboardInterrupt()
    interrupt.result = compare({"m": March()}, {"p": bowl()})
    monkeypatch.setattr(bench.experiments, "compare", mock.Mock(side_effect=interrupt))
    assert main([*SMALL, "--methods", "Liso", "--out", str(tmp_path)]) == 130
    assert load(tmp_path / "bench_d2_interrupted.npz").methods == ("m",)
