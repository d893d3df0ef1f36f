"""GPT-2's architecture in plain JAX, with a `scan` over its layers and a tied embedding."""

import jax
import jax.numpy as jnp

HEAD = 64  # coordinates


def init(key, width, layers, words, length):
    """Random weights, in the layout of GPT-2's own."""
    keys = iter(jax.random.split(key, 6))

    def dense(inputs, outputs):
        weight = inputs**-0.5 * jax.random.normal(next(keys), (layers, inputs, outputs))
        return {"weight": weight, "bias": jnp.zeros((layers, outputs))}

    def norm(*shape):
        return {"weight": jnp.ones(shape), "bias": jnp.zeros(shape)}

    return {
        "wte": width**-0.5 * jax.random.normal(next(keys), (words, width)),
        "wpe": width**-0.5 * jax.random.normal(next(keys), (length, width)),
        "h": {
            "ln_1": norm(layers, width),
            "attn.c_attn": dense(width, 3 * width),
            "attn.c_proj": dense(width, width),
            "ln_2": norm(layers, width),
            "mlp.c_fc": dense(width, 4 * width),
            "mlp.c_proj": dense(4 * width, width),
        },
        "ln_f": norm(width),
    }


def _linear(layer, x):
    return x @ layer["weight"] + layer["bias"]


def _normalised(layer, x):
    return jax.nn.standardize(x, epsilon=1e-5, algorithm="stable") * layer["weight"] + layer["bias"]


def _block(x, layer):
    mixed = _linear(layer["attn.c_attn"], _normalised(layer["ln_1"], x))
    heads = mixed.reshape(*x.shape[:2], 3, -1, min(HEAD, x.shape[-1] // 2))
    attended = jax.nn.dot_product_attention(*jnp.unstack(heads, axis=2), is_causal=True)
    x += _linear(layer["attn.c_proj"], attended.reshape(x.shape))
    hidden = jax.nn.gelu(_linear(layer["mlp.c_fc"], _normalised(layer["ln_2"], x)))
    return x + _linear(layer["mlp.c_proj"], hidden), None


def logits(params, tokens, places=slice(None)):
    """Of the token that follows each of `places`, for a batch of sequences."""
    x = params["wte"][tokens] + params["wpe"][: tokens.shape[1]]
    x = jax.lax.scan(_block, x, params["h"])[0][:, places]
    return _normalised(params["ln_f"], x) @ params["wte"].T


def cross_entropy(params, tokens):
    scores = jax.nn.log_softmax(logits(params, tokens[:, :-1]).astype(jnp.float32))
    return -jnp.take_along_axis(scores, tokens[:, 1:, None], -1).mean()
