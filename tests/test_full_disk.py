"""A write that fails leaves what was there, and its error names the path."""

import contextlib
import dataclasses
import errno
import io
import os
from unittest import mock

import numpy as np
import pytest
from study_cases import March, bowl, compare

from liso_jax import rl
from liso_jax._cli import animation, paper
from liso_jax._cli import rl as rl_command
from liso_jax._cli.main import main
from liso_jax.experiments import Curves, Study

pytest.importorskip("matplotlib.pyplot")


@pytest.fixture
def room_for(tmp_path):
    """Inside `with room_for(size)`, a file under `tmp_path` is cut at that size."""
    real_open = io.open

    @contextlib.contextmanager
    def limit(size):
        class Cramped(io.FileIO):
            def write(self, data):
                if super().write(bytes(data)[: size - self.tell()]) < len(data):
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                return len(data)

        def cramped(file, mode="r", *rest, **options):
            if "r" in mode or not str(file).startswith(str(tmp_path)):
                return real_open(file, mode, *rest, **options)
            raw = Cramped(file, mode.replace("b", ""), opener=options.get("opener"))
            return raw if "b" in mode else io.TextIOWrapper(raw, "utf-8")

        with mock.patch("io.open", cramped), mock.patch("builtins.open", cramped):
            yield

    return limit


def on_coco(*names):
    """The first method has one run, and so the smallest files."""
    records = compare({name: March() for name in names}, {"p": bowl()})._records
    records.best[0, :, 1:] = np.nan
    return Study(
        dataclasses.replace(records, problems=(records.problems[0]._replace(coco=(1, 1)),))
    )


def test_an_export_is_whole_or_absent(tmp_path, room_for):
    study = on_coco("small", "large")
    with pytest.raises(OSError, match=r"Cannot write.*large.data_f1"), room_for(2000):
        study.export_coco(tmp_path)
    assert not list(tmp_path.iterdir())
    assert sorted(study.export_coco(tmp_path)) == sorted(tmp_path.iterdir())


def test_an_export_s_folders_have_names_that_every_system_allows(tmp_path):
    folders = on_coco("../up", "NUL", "-rf", "a" * 99 + ". b").export_coco(tmp_path)
    assert [each.name for each in folders] == ["_up", "_NUL", "_rf", "a" * 99]


def test_a_command_s_figure(tmp_path, room_for, capsys):
    pytest.importorskip("pandas")
    trials, figure = tmp_path / "trials.csv", tmp_path / "figure.svg"
    trials.write_text("mode,loss\n" + "a,1\nb,2\n" * 5)
    figure.write_text("old")
    with room_for(100):
        code = main(["refine", str(trials), "--minimize", "loss", "--plot", str(figure)])
    assert (code, figure.read_text(), len(list(tmp_path.iterdir()))) == (2, "old", 2)
    assert str(figure) in capsys.readouterr().err


def test_the_paper_s_table_is_printed_all_the_same(tmp_path, room_for, capsys, monkeypatch):
    monkeypatch.setattr(paper, "paper_curves", lambda *_: Curves(*np.ones((6, 9))))
    with room_for(100):
        code = main(["paper", "--dim", "2", "--out", str(tmp_path)])
    printed = capsys.readouterr()
    assert (code, list(tmp_path.iterdir())) == (2, [])
    assert "Median squared error" in printed.out
    assert str(tmp_path / "paper_d2.csv") in printed.err


def test_a_disk_that_is_full_already_is_refused_before_the_work(
    tmp_path, room_for, capsys, monkeypatch
):
    monkeypatch.setattr(paper, "paper_curves", lambda *_: 1 / 0)
    with room_for(0):
        code = main(["paper", "--out", str(tmp_path)])
    assert code == 2
    assert str(tmp_path) in capsys.readouterr().err


@pytest.mark.parametrize(
    "write",
    [
        lambda path: animation._write_gif(path, np.ones((2, 9, 9, 3), np.uint8), 0.1),
        lambda path: rl_command._write_csv(path, rl.Curve(*np.ones((4, 9)))),
    ],
    ids=["animation", "curve"],
)
def test_a_training_s_files(tmp_path, room_for, write):
    (path := tmp_path / "file.gif").write_text("old")
    with pytest.raises(OSError, match=r"Cannot write.*file\.gif"), room_for(10):
        write(path)
    assert (path.read_text(), len(list(tmp_path.iterdir()))) == ("old", 1)
