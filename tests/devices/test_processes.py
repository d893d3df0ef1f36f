"""Two real `jax.distributed` processes. They are started once, and play every scene."""

import json
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SCRIPT = Path(__file__).parent / "on_two_processes.py"


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """For each scene, what the two processes report."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    folder = tmp_path_factory.mktemp("processes")
    commands = ([sys.executable, SCRIPT, str(port), index, folder] for index in "01")
    paths = filter(None, [str(SCRIPT.parents[1]), os.environ.get("PYTHONPATH")])
    options = {"env": os.environ | {"PYTHONPATH": os.pathsep.join(paths)}, "text": True}
    processes = [subprocess.Popen(each, stdout=subprocess.PIPE, **options) for each in commands]
    try:
        outputs = [process.communicate(timeout=900)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    found = {}
    for line in "".join(outputs).splitlines():
        if line.startswith("scene "):
            ((name, report),) = json.loads(line.removeprefix("scene ")).items()
            found.setdefault(name, []).append(report)
    assert [process.returncode for process in processes] == [0, 0]
    return found


@pytest.mark.slow
def test_two_processes_act_as_one(reports):
    """One test, since each worker of pytest-xdist would start the processes again."""
    alone = runpy.run_path(str(SCRIPT))["search"]()
    # Each makes half of the evaluations, the closing one of each call, and the check of a file.
    for scene, calls in ("plain", 1), ("late_start", 3 + 2), ("no_common_disk", 2 + 1):
        for report in reports[scene]:
            np.testing.assert_allclose(report["x"], alone["x"], atol=1e-4)
            assert (report["num_evals"], report["evaluated"]) == (101, 50 + calls), scene

    first, second = reports["training"]
    assert first == second
    assert first["episodes"] == list(range(0, 101, 10))
    assert first["first_seen"] > 50  # it went on, and did not begin again
    assert first["params"] == pytest.approx(-1, abs=0.3)

    assert reports["local_mesh"] == [100, 100]
    assert [report["num_evals"] for report in reports["no_mesh"]] in ([11, 11], [11, 21], [21, 11])
    assert [report["num_evals"] for report in reports["one_callback"]] == [51, 51]

    for scene, words in [
        ("callback_raises", "ZeroDivisionError"),
        ("refusal", "differs in the key"),
        ("failed_save", "Cannot write"),
    ]:
        for report in reports[scene]:
            assert words in report["error"]
            assert report["has_result"] == (scene == "failed_save")

    # A segment holds at most 5 such steps, and a second 20. A slower machine makes fewer.
    first, second = reports["ctrl_c"]
    assert 800 < first["num_evals"] == second["num_evals"] <= 800 + 2 * 50 + 1
    before, after = second["saved"]
    assert before >= 800 - 200 - 2 * 50
    assert after == second["num_evals"] - 1
