"""Fine-tuning distilgpt2 on exact answers: `maximize` with no tuning, against MeZO's method.

    python -m benchmarks fine_tuning

The model is to go on with "a b a b", for random words. An evaluation is one forward pass on 16 new
prompts, and its reward is the share whose likeliest next token is "a". All 82 million weights are
trained. Accuracy is measured on 1,024 prompts of words that no run has seen. The peer gets the same
number of passes at each of its settings, and is judged by its best held-out accuracy.
"""

import argparse
import functools
import time

import jax

import liso_jax as liso
from benchmarks.peers import mezo
from benchmarks.problems import distilgpt2, transformer
from benchmarks.timing import describe_machine

TINY = ["--random-weights --budget 8 --seeds 1 --mezo 0.01,1e-5"]
PROMPTS, HELD_OUT_PROMPTS = 16, 1024
MEZO = ["0.003,3e-6", "0.003,1e-5", "0.003,3e-5"]


def stand_in():
    """A tiny model and its vocabulary, which need no download."""
    texts = [*map(str, range(301)), *("w" * length for length in range(4, 34))]
    vocabulary = {distilgpt2.SPACE + text: token for token, text in enumerate(texts)}
    return transformer.init(jax.random.key(0), 32, 1, len(texts), 8), vocabulary


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--budget", type=int, default=2048, help="forward passes")
    add("--seeds", type=int, default=3, help="of ours. The peer has one for each setting")
    add("--mezo", nargs="*", default=MEZO, metavar="EPSILON,RATE")
    add("--random-weights", action="store_true", help="a tiny model, to check the script")
    options = parser.parse_args()
    describe_machine()
    params, vocabulary = stand_in() if options.random_weights else distilgpt2.load()
    seen, unseen = distilgpt2.words(vocabulary)
    reward = functools.partial(distilgpt2.alternation, words=seen, count=PROMPTS)

    @jax.jit
    def accuracies(params):
        held_out = distilgpt2.alternation(params, jax.random.key(1000), unseen, HELD_OUT_PROMPTS)
        return held_out, distilgpt2.counting(params, vocabulary)

    def show(name, train):
        began = time.process_time()
        trained = jax.block_until_ready(train())
        seconds, (held_out, counting) = time.process_time() - began, accuracies(trained)
        print(
            f"{name:28} held out {held_out:.1%}, counting {counting:.1%}, {seconds:.0f} CPU s",
            flush=True,
        )

    def ours(seed):
        noise = {"stochastic": True, "common_random_numbers": True}
        return liso.maximize(
            reward, params, key=jax.random.key(seed), budget=options.budget, **noise
        ).x

    show("before", lambda: params)
    for seed in range(options.seeds):
        show(f"liso_jax, seed {seed}", functools.partial(ours, seed))
    for setting in options.mezo:
        given = reward, params, jax.random.key(0), options.budget, *map(float, setting.split(","))
        show(f"MeZO, {setting}", functools.partial(mezo.maximize, *given))
