"""The race at the end of a run, and what it means for a checkpoint."""

import subprocess
import sys
import time
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from toy_environments import Steer

import liso_jax as liso
from liso_jax import rl
from liso_jax.rl._race import ROUNDS, Race


class Sliding(liso.CustomMethod):
    """Moves down by 0.02 a batch, whatever it is told."""

    batch_size = 10

    def start(self, context):
        return context.x0

    def propose(self, key, context, memory):
        return jnp.tile(memory, (self.batch_size, 1)), None

    def update(self, context, memory, points, values, notes):
        return memory - 0.02

    def answer(self, context, memory):
        return memory


def gain(w, x):
    return w * x


def slide(env=None, **options):
    options = {"budget": 2000, "method": Sliding(), "normalize_observations": False} | options
    return rl.train(env or Steer(), gain, 0.0, key=KEY, **options)


def test_a_run_that_loses_ground_returns_its_best_and_counts_the_episodes():
    played = []

    class Counted(Steer):
        def reset(self, key):
            jax.debug.callback(lambda bits: played.append(int(bits)), jax.random.bits(key))
            return super().reset(key)

    training = slide(Counted(), budget=2003, common_random_numbers=False)
    jax.effects_barrier()
    curve = training.curve
    assert training.policy.params == pytest.approx(-1, abs=0.1)  # the last is near -3.8
    assert curve.mean_return[-1] == curve.mean_return.max() > curve.mean_return[-2]
    assert curve.num_episodes[-1] == 2003 == len(played) - 21 * 16
    # The race's episodes are neither those of training nor the curve's. Its last round has pairs.
    trained = int(curve.num_episodes[-2])
    assert set(played[trained:]).isdisjoint(played[:trained])
    assert len(set(played[trained:])) > 16 + (2003 - trained) // ROUNDS // 2


@pytest.mark.slow
def test_without_confirming_all_is_spent_on_training_and_that_checkpoint_opens(tmp_path):
    training = slide(confirm=False, checkpoint=tmp_path / "run.npz")
    assert training.policy.params == pytest.approx(-4, abs=1e-3)
    assert training.curve.num_episodes.tolist() == list(range(0, 2001, 100))
    again = slide(checkpoint=tmp_path / "run.npz")
    assert again.policy.params == pytest.approx(-1, abs=0.1)
    assert again.curve.num_episodes[-1] > 2000


@pytest.mark.parametrize(
    ("means", "expected"),
    [
        ([0, 0, 0, 0, 0], 4),
        ([0, 1, 0, 0, 0], 1),
        ([1, 1, 0, 0, 0], 1),
        ([0, 1, 2, 3, 4], 4),
        ([0, np.nan, -1, -1, np.nan], 0),
        ([np.nan] * 5, 4),
    ],
)
def test_the_last_policy_stays_unless_another_is_better(means, expected):
    race = Race(policies=5, width=11)
    standing = race.start()
    for number in range(ROUNDS):
        policies, episodes = race.slots(standing, number)
        standing = race.after(standing, number, jnp.array(means)[policies] - 100.0 * episodes)
    assert standing.winner == expected


@pytest.mark.parametrize(("lead", "expected"), [(0.2, 1), (0.3, 0)])
def test_a_lead_must_exceed_its_standard_error(lead, expected):
    """On 16 shared episodes the first policy gains `lead` ± 1, so the error is 0.25."""
    race = Race(policies=2, width=32)
    standing = race.start()
    for number in range(ROUNDS):
        policies, episodes = race.slots(standing, number)
        gains = lead + (-1.0) ** episodes
        standing = race.after(standing, number, jnp.where(policies == 0, gains, 0))
    assert standing.winner == expected


@pytest.mark.slow
def test_training_survives_a_kill(tmp_path):
    path = tmp_path / "run.npz"
    code = (
        "import sys, jax\n"
        "from toy_environments import Steer\n"
        "from liso_jax import rl\n"
        "jax.config.update('jax_disable_most_optimizations', True)\n"
        "def run(path):\n"
        "    return rl.train(Steer(), key=jax.random.key(0), budget=2000, checkpoint=path)\n"
    )
    hang = (
        f"import sys, time; sys.path.append({str(Path(__file__).parents[1])!r})\n"
        "from liso_jax._run.checkpoint import Checkpoint\n"
        "save = Checkpoint.save\n"
        "Checkpoint.save = lambda *args: (save(*args), time.sleep(600))\n"
    )
    with subprocess.Popen([sys.executable, "-c", f"{hang}{code}run(sys.argv[1])", path]) as process:
        try:
            while process.poll() is None and not path.exists():
                time.sleep(0.1)
        finally:
            process.kill()
    assert 0 < np.load(path)["num_evals"] < 1000
    exec(code, names := {})
    chex.assert_trees_all_equal(*(jax.tree.leaves(names["run"](each)) for each in (path, None)))
