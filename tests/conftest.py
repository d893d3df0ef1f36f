import contextlib
import gc
import os
import shutil
import signal

import jax
import pytest
from hypothesis import settings

from benchmarks.timing import compile_quickly
from liso_jax import CovarianceLiso, _clock
from liso_jax.host._stepper import Stepper

HANG_SECONDS = 1200  # many times what the slowest test takes on a busy machine
MOST_CACHE_BYTES = 500e6  # the programs of a few versions of the code

# Workers and child processes share a GPU, of which each would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
compile_quickly()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_addoption(parser):
    """Other defaults for pytest's own watchdog, which also ends a hang inside compiled code."""
    parser.addini("faulthandler_timeout", "Seconds that a test may take", default=HANG_SECONDS)
    parser.addini("faulthandler_exit_on_timeout", "Then exit", type="bool", default=True)


def pytest_configure(config):
    """Workers and later runs share compiled programs. `--cache-clear` deletes them."""
    if not hasattr(config, "cache") or jax.config.values["jax_compilation_cache_dir"]:
        return
    folder, is_worker = config.cache.mkdir("xla"), hasattr(config, "workerinput")
    if not is_worker and sum(file.stat().st_size for file in folder.iterdir()) > MOST_CACHE_BYTES:
        shutil.rmtree(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Each worker has a context of its own on a GPU, and a TPU serves one process."""
    return {"gpu": 2, "tpu": 0}.get(jax.default_backend())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A docstring's example shares no compiled program with any test."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    """JAX's caches hold millions of objects, and each full collection would walk them all."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_report_header():
    return f"jax {jax.__version__} on {jax.devices()[0].device_kind}"


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A background job inherits an ignored SIGINT, and a test of Ctrl-C would wait for ever."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def set_clock():
    """Takes a function that tells the time, for the rest of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda read: stack.enter_context(_clock.injected(read))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimized():
    """For a test that runs far longer than it compiles."""
    name = "jax_disable_most_optimizations"
    before = jax.config.read(name)
    jax.config.update(name, False)
    yield
    jax.config.update(name, before)


@pytest.fixture(params=[None, *(pytest.param(size, marks=pytest.mark.slow) for size in (4, 32))])
def default_batch_size(request, monkeypatch):
    """Today's default, and those of releases that are yet to come."""
    if request.param:
        monkeypatch.setattr(CovarianceLiso, "_size", lambda self, task: request.param)
        jax.clear_caches()
    yield
    if request.param:
        jax.clear_caches()


@pytest.fixture
def other_draws(monkeypatch):
    """Once called, every method draws other points on the host, as in another release."""
    begin = Stepper.__init__

    def shifted(self, phase, task, before, key):
        begin(self, phase, task, before, jax.random.fold_in(key, 99))

    return lambda: monkeypatch.setattr(Stepper, "__init__", shifted)


@pytest.fixture
def compilations():
    """A list that gains an entry for each program that is lowered for compiling."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
