"""One of two `jax.distributed` processes: PORT INDEX FOLDER [SCENE ...]. Prints a line a scene."""

import json
import math
import signal
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import sync_global_devices
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax._run import checkpoint
from liso_jax._store import snapshot as checkpoint_file

seen = []
on_evaluation = []


def note(x):
    seen.append(x)
    for action in on_evaluation:
        action()


def fun(x):
    jax.debug.callback(note, x)
    return jnp.sum((x - 1) ** 2)


def search(mesh=None, **options):
    options = {"budget": 101, "method": liso.IsotropicES(0.5, 10), "mesh": mesh} | options
    result = liso.minimize(fun, jnp.zeros(3), **{"key": jax.random.key(0)} | options)
    jax.effects_barrier()
    return {"x": result.x.tolist(), "num_evals": int(result.num_evals), "evaluated": len(seen)}


def halfway(so_far):
    return so_far.num_evals >= 50


def saved(path):
    return int(np.load(path)["num_evals"]) if path.exists() else None


def plain(mesh, index, path):
    return search(mesh)


def late_start(mesh, index, path):
    """The second comes late to a new file, and then the first is slow to write it."""

    def slow_write(*args, write=checkpoint_file.write):
        time.sleep(0.5)
        write(*args)

    time.sleep(2 * index)
    write, checkpoint_file.write = checkpoint_file.write, slow_write
    search(mesh, checkpoint=path, callback=halfway)
    checkpoint_file.write = write
    search(mesh, checkpoint=path, callback=lambda so_far: so_far.num_evals >= 70)
    time.sleep(2 * index)
    return search(mesh, checkpoint=path)


def no_common_disk(mesh, index, path):
    path = path / "nowhere" / "run.npz" if index else path
    search(mesh, checkpoint=path, callback=halfway)
    return search(mesh, checkpoint=path)


def training(mesh, index, path):
    """A larger budget lays the stored state out anew, with the observations' statistics."""
    options = {"key": jax.random.key(0), "method": liso.IsotropicES(0.5, 10), "confirm": False}
    options |= {"mesh": mesh, "checkpoint": path}
    seen = []
    for budget, callback in (50, None), (100, seen.append):
        call = {"budget": budget, "callback": callback}
        trained = rl.train(Steer(), lambda w, x: w * x, 0.0, **call, **options)
    return {
        "episodes": np.asarray(trained.curve.num_episodes).tolist(),
        "first_seen": int(seen[0].curve.num_episodes[-1]),
        "params": float(trained.policy.params),
    }


def local_mesh(mesh, index, path):
    if index == 1:
        search(jax.make_mesh((1,), ("batch",), devices=jax.local_devices()), checkpoint=path)
    sync_global_devices("saved")
    return saved(path)


def no_mesh(mesh, index, path):
    def meet(so_far):
        sync_global_devices("both are under way")
        return True

    return search(checkpoint=path, callback=meet)


def one_callback(mesh, index, path):
    return search(mesh, callback=halfway if index else None)


def callback_raises(mesh, index, path):
    return search(mesh, callback=lambda so_far: 1 / (1 - index))


def refusal(mesh, index, path):
    search(mesh, checkpoint=path)
    return search(mesh, checkpoint=path, key=jax.random.key(1))


def failed_save(mesh, index, path):
    path.mkdir(exist_ok=True)
    sync_global_devices("made")
    if index == 0:
        on_evaluation.append(lambda: len(seen) == 1 and path.rename(path.with_name("moved")))
    return search(mesh, checkpoint=path / "run.npz")


def ctrl_c(mesh, index, path):
    """A step takes 50 ms or more. The second process is interrupted in step 80."""

    def press():
        time.sleep(0.01)
        if index == 1 and len(seen) == 5 * 80:
            found.append(saved(path))
            signal.raise_signal(signal.SIGINT)

    found = []
    on_evaluation.append(press)
    checkpoint._SAVING_SHARE = math.inf  # a slow disk would space the saves out
    try:
        search(mesh, checkpoint=path, budget=10**9)
    except KeyboardInterrupt as interrupt:
        sync_global_devices("saved")
        return {"num_evals": int(interrupt.result.num_evals), "saved": [*found, saved(path)]}


SCENES = [plain, late_start, no_common_disk, training, local_mesh, no_mesh, one_callback]
SCENES += [callback_raises, refusal, failed_save, ctrl_c]

if __name__ == "__main__":
    port, index, folder, *names = sys.argv[1:]
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count(),), ("batch",))
    for scene in SCENES:
        if not names or scene.__name__ in names:
            seen.clear()
            on_evaluation.clear()
            try:
                report = scene(mesh, int(index), Path(folder, scene.__name__))
            except (ArithmeticError, OSError, ValueError) as error:
                report = {"error": repr(error), "has_result": hasattr(error, "result")}
            print("\nscene", json.dumps({scene.__name__: report}), flush=True)
