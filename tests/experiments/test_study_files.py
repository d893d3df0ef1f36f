"""Saved studies, checkpoints, and COCO's format."""

import errno
import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from study_cases import Broken, March, bowl, compare

import liso_jax as liso
from liso_jax.experiments import Problem, _file, _parts, bbob, load

FIXTURE = Path(__file__).with_name("data") / "study_v1.npz"
METHODS, PROBLEMS = {"m": March(0.9)}, {"a": bowl(spread=0.5), "b": bowl(spread=0.5)}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


@pytest.fixture
def runs_made(monkeypatch):
    made, run = [], _parts.Part.run
    monkeypatch.setattr(
        _parts.Part, "run", lambda part, stop: made.extend(part.seeds) or run(part, stop)
    )
    return made


def test_a_saved_study_comes_back_whole(path):
    with pytest.warns(UserWarning, match="failed"):
        study = compare({"é|": Broken()}, {"three": bowl(3), "two": bowl(minimum=None, group="g")})
    study.save(path)
    again = load(path)
    np.testing.assert_array_equal(again.best, study.best)
    assert (again.failures, str(again.table())) == (study.failures, str(study.table()))
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(archive["header"].item())["version"] == 1


def test_version_1_opens():
    study = load(FIXTURE)
    assert (study.methods, study.problems) == (("m", "broken"), ("bowl", "bbob_f001_i01_d03"))
    np.testing.assert_allclose(study.best[0, 0, 0], 2 * 0.81**study.num_evals, rtol=1e-5)
    assert list(study.failures) == [("broken", "bbob_f001_i01_d03")]
    assert study.table().ert["bowl"]["broken"] == 14
    assert list(study.table().groups) == ["separable"]


@pytest.mark.parametrize("content", [b"notes", FIXTURE.read_bytes()[:-99]], ids=len)
def test_another_file_is_refused_and_kept(path, content):
    path.write_bytes(content)
    for call in (load, lambda path: compare(METHODS, PROBLEMS, checkpoint=path)):
        with pytest.raises(ValueError, match="is not a study"):
            call(path)
    assert path.read_bytes() == content


def test_a_failed_save_keeps_the_runs_and_the_study_goes_on_from_the_file(
    path, monkeypatch, runs_made
):
    write, options = _file.write, {"num_seeds": 8, "checkpoint": path}

    def full_disk(path, records):
        if records.done.all():
            raise OSError(errno.ENOSPC, "full", str(path))
        write(path, records)

    with monkeypatch.context() as patch:
        patch.setattr(_file, "write", full_disk)
        with pytest.raises(OSError, match="full") as caught:
            compare(METHODS, PROBLEMS, **options)
    missing = np.isnan(load(path).best[..., -1]).sum()
    assert f"unfinished: {missing} runs" in str(load(path).table())
    runs_made.clear()
    study = compare(METHODS, PROBLEMS, **options)
    assert len(runs_made) == missing
    np.testing.assert_array_equal(study.best, caught.value.result.best)


def test_a_checkpoint_grows_and_a_finished_one_is_only_read(path, runs_made):
    compare(METHODS, {"b": PROBLEMS["b"]}, checkpoint=path)
    more = {"new": March(0.8)} | METHODS
    study = compare(more, PROBLEMS, num_seeds=5, checkpoint=path)
    assert len(runs_made) == 2 * 2 * 5
    written = path.stat().st_mtime_ns
    again = compare(more, PROBLEMS, num_seeds=5, checkpoint=path)
    assert (len(runs_made), path.stat().st_mtime_ns) == (20, written)
    for each in (again, compare(more, PROBLEMS, num_seeds=5)):
        np.testing.assert_array_equal(each.best, study.best)
        np.testing.assert_array_equal(each.hits, study.hits)


def edited():
    def propose(self, key, context, memory):
        return jnp.zeros((4, 2)), None

    return type("March", (March,), {"propose": propose})(0.9)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"key": jax.random.key(1)}, "key differs"),
        ({"budget": 40}, "budget is 30"),
        ({"num_seeds": 2}, "has 3 seeds"),
        ({"targets": [1.0]}, "targets differ"),
        ({"methods": {"m": March(0.8)}}, r"methods\['m'\] has changed"),
        ({"methods": {"m": edited()}}, r"methods\['m'\] has changed"),
        ({"methods": {"other": March(0.9)}}, r"also has methods\['m'\]"),
        ({"problems": PROBLEMS | {"b": bowl(spread=0.5, bounds=(0, 2))}}, r"problems\['b'\] has"),
        (
            {"problems": PROBLEMS | {"b": Problem(jnp.sum, jnp.ones(2), minimum=0.0, spread=0.5)}},
            r"problems\['b'\] has",
        ),
    ],
)
def test_the_checkpoint_of_another_study_is_refused(path, change, reason):
    call = {"methods": METHODS, "problems": PROBLEMS, "checkpoint": path}
    compare(**call)
    content = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        compare(**call | change)
    assert path.read_bytes() == content


# Importing cocopp fetches its list of archives, so its download function is taken away first.
READ_WITH_COCOPP = """
import json, sys, urllib.request, warnings
def offline(*args, **options):
    raise OSError("offline")
urllib.request.urlretrieve = urllib.request.urlopen = offline
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import cocopp
print(json.dumps([
    [each.algId, each.funcId, each.dim, each.instancenumbers, each.detERT([10, 1, 1e-2, 1e-8])]
    for each in cocopp.load(sys.argv[1])
], default=list))
"""


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("cocopp"), reason="needs cocopp")
def test_cocopp_reads_the_export_and_finds_the_same_running_times(tmp_path, x64):
    problems = bbob(2, (1, 2), functions=(1, 3)) | {"mine": bowl()}
    study = compare({"ours, 1/2": liso.CovarianceLiso()}, problems, budget=300)
    (folder,) = study.export_coco(tmp_path / "coco")
    env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "MPLBACKEND": "agg"}
    command = [sys.executable, "-c", READ_WITH_COCOPP, folder]
    ended = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    found = json.loads(ended.stdout.splitlines()[-1])
    assert [each[:4] for each in found] == [["ours_1_2", f, 2, [1, 1, 1, 2, 2, 2]] for f in (1, 3)]
    tables = [study.table(target=target) for target in (10, 1, 1e-2, 1e-8)]
    for _, function, _, _, times in found:
        ours = [table.ert[f"f{function}, d = 2"]["ours, 1/2"] for table in tables]
        assert times == pytest.approx(ours)
    with pytest.raises(FileExistsError, match="nothing was written"):
        study.export_coco(tmp_path / "coco")
