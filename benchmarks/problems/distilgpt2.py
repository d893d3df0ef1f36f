"""Hugging Face's distilgpt2, as weights for `transformer`, and a task with exact answers."""

import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import transformer

MODEL = "distilbert/distilgpt2"
LAYERS = 6
SPACE = "\u0120"  # as the vocabulary writes it
_WORD = SPACE + "[a-z]{4,}"


def load():
    """The weights and the vocabulary. The first call downloads 350 MB."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    stored = load_file(hf_hub_download(MODEL, "model.safetensors"))
    stored = {name.removeprefix("transformer."): array for name, array in stored.items()}

    def stacked(name):
        return {
            part: np.stack([stored[f"h.{layer}.{name}.{part}"] for layer in range(LAYERS)])
            for part in ("weight", "bias")
        }

    names = "ln_1", "attn.c_attn", "attn.c_proj", "ln_2", "mlp.c_fc", "mlp.c_proj"
    params = {
        "wte": stored["wte.weight"],
        "wpe": stored["wpe.weight"],
        "h": {name: stacked(name) for name in names},
        "ln_f": {part: stored[f"ln_f.{part}"] for part in ("weight", "bias")},
    }
    vocabulary = json.loads(Path(hf_hub_download(MODEL, "vocab.json")).read_bytes())
    return jax.tree.map(jnp.asarray, params), vocabulary


def words(vocabulary):
    """The tokens of 3,000 common words: two thirds to train on, and the others held out."""
    found = sorted(token for text, token in vocabulary.items() if re.fullmatch(_WORD, text))[:3000]
    is_held_out = np.arange(len(found)) % 3 == 0
    return jnp.array(found)[~is_held_out], jnp.array(found)[is_held_out]


def _exact(params, tokens):
    """The share of the sequences whose last token is the likeliest of all after the others."""
    return (transformer.logits(params, tokens[:, :-1], -1).argmax(-1) == tokens[:, -1]).mean()


def alternation(params, key, words, count):
    """Accuracy in going on with "a b a b", for random words a and b."""
    return _exact(params, jax.random.choice(key, words, (count, 2))[:, [0, 1, 0, 1, 0]])


def counting(params, vocabulary):
    """Accuracy in going on with "10 11 12", up to 300. No run trains on it."""
    numbers = np.array([vocabulary[f"{SPACE}{number}"] for number in range(10, 301)])
    return _exact(params, np.lib.stride_tricks.sliding_window_view(numbers, 4))
