"""Compiles a task's episode once, for all the strategies that `rl.train` runs on it.

A physics engine takes longer to compile than to train on, and `rl.train` would compile it anew for
each strategy and population. The episodes are the library's own, reached through a callback.
"""

import contextlib
from unittest import mock

import jax
import numpy as np

from liso_jax.rl import _rollout, _train
from liso_jax.rl._policy import make_policy

CHUNK = 128  # episodes that are played side by side
PLAY = _rollout.play

# The callback runs a compiled program while another is waiting for it. On one core that takes
# more threads than XLA would start, and it starts one for each device.
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_cpu_enable_async_dispatch", False)


@contextlib.contextmanager
def compiled_once(env, network):
    def episode(arrays, key_data):
        return PLAY(env, make_policy(network, *arrays), jax.random.wrap_key_data(key_data))

    play_chunk, shapes = jax.jit(jax.vmap(episode)), []

    def play_all(*batch):
        batch = jax.tree.map(np.asarray, batch)
        lead = batch[1].shape[:-1]
        count = int(np.prod(lead))
        flat = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(lead) :]), batch)
        chunks = np.minimum(np.arange(count + -count % CHUNK), count - 1).reshape(-1, CHUNK)
        parts = [play_chunk(*jax.tree.map(lambda a, i=i: a[i], flat)) for i in chunks]
        return jax.tree.map(
            lambda *a: np.concatenate(a)[:count].reshape(lead + a[0].shape[1:]), *parts
        )

    def play(_, policy, key):
        arrays = policy.params, policy.observation_mean, policy.observation_std
        arguments = arrays, jax.random.key_data(key)
        if not shapes:
            shapes.append(jax.eval_shape(episode, *arguments))
        return jax.pure_callback(play_all, shapes[0], *arguments, vmap_method="broadcast_all")

    with mock.patch.object(_rollout, "play", play), mock.patch.object(_train, "play", play):
        yield
