"""What `conftest.py` promises, seen from a run of pytest that it starts."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CONFTEST = ROOT / "tests/conftest.py"
TESTS = """
import os, signal, time, jax, pytest

def test_ctrl_c():
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)

def test_flags():
    assert not jax.config.read("jax_disable_most_optimizations")
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"

def test_hang():
    time.sleep(60)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_a_background_run_hears_ctrl_c_honours_xla_flags_and_ends_a_hang(tmp_path):
    (tmp_path / "conftest.py").write_text(CONFTEST.read_text() + "HANG_SECONDS = 5\n")
    (tmp_path / "test_it.py").write_text(TESTS)
    env = os.environ | {"XLA_FLAGS": "", "PYTHONUNBUFFERED": "1", "PYTHONPATH": str(ROOT)}
    env.pop("JAX_DISABLE_MOST_OPTIMIZATIONS", None)
    env.pop("XLA_PYTHON_CLIENT_PREALLOCATE")
    command = ["sh", "-c", '"$0" -m pytest -v & wait', sys.executable]
    run = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert "test_ctrl_c PASSED" in run.stdout
    assert "test_flags PASSED" in run.stdout
    assert "in test_hang" in run.stderr
    assert "test_hang PASSED" not in run.stdout
