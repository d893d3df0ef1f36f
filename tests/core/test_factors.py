"""A function of weights `W + a b'` gives the same without forming them."""

import math

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import KEY
from jax import lax

from liso_jax._jax import factors
from liso_jax._jax.jaxprs import largest_array

RNG = np.random.default_rng(0)
X = RNG.normal(size=(2, 3, 8)).astype("float32")
IMAGES = RNG.normal(size=(2, 5, 5, 4)).astype("float32")
TOKENS = np.array([[1, 4, 4], [0, 6, 2]])
CANDIDATES = 13  # the size of no other axis


def linen(model, x):
    return lambda params: model.apply(params, x), jax.eval_shape(model.init, KEY, x)


def equinox(make, use):
    like, rest = eqx.partition(make(), eqx.is_inexact_array)
    return lambda params: use(eqx.combine(params, rest)), like


def plain(function, *shapes):
    return lambda ws: function(*ws), [jax.ShapeDtypeStruct(shape, "float32") for shape in shapes]


class Tied(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        embedding = nn.Embed(7, 8)
        return embedding.attend(jnp.tanh(embedding(tokens)))


class Layer(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        return x + nn.MultiHeadDotProductAttention(2, use_bias=False)(x), x.sum()


class Stacked(nn.Module):
    @nn.compact
    def __call__(self, x):
        options = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": 3}
        return nn.scan(nn.remat(Layer), **options)()(x, None)


def stacked_in_nnx():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it lags behind the newest JAX
    make = nnx.vmap(lambda key: nnx.Linear(8, 8, use_bias=False, rngs=nnx.Rngs(key)))
    graph, like = nnx.split(make(jax.random.split(KEY, 3)))
    run = nnx.scan(lambda x, layer: layer(x), in_axes=(nnx.Carry, 0), out_axes=nnx.Carry)
    return lambda state: run(jnp.asarray(X), nnx.merge(graph, state)), like


def in_reverse(stack):
    return lax.scan(lambda x, w: (jnp.tanh(x @ w), x[0]), X, stack, reverse=True)


def generating(embedding, w):
    def step(carry):
        return carry[0] + 1, jnp.tanh((carry[1] + embedding[carry[0]]) @ w)

    return lax.while_loop(lambda carry: carry[0] < 3, step, (0, X))


def by_index(stack):
    return lax.fori_loop(0, 3, lambda layer, x: x @ stack[layer], X[..., ::-1] @ stack[1, ::-1])


def in_pieces(fused, stack):
    (q, k), (first, second) = jnp.split(fused, [8], 1), jnp.unstack(stack)
    return X @ q @ first @ second, X @ k, X[..., :4] @ fused[::2, 2:5]


def by_heads(fused, out):
    heads = jnp.einsum("bte,ehd->bthd", X, fused.reshape(8, 2, 6))
    return heads.reshape(2, 3, 12) @ out.reshape(12, 8)


def stacked_convolutions(stack):
    first = IMAGES.transpose(0, 3, 1, 2)
    return lax.scan(lambda x, w: (lax.conv(x, w, (1, 1), "SAME") / 6, None), first, stack)[0]


MODELS = {
    "dense": lambda: linen(nn.Dense(5), X),
    "dense from the left": lambda: plain(lambda w: w @ X[0].T, (5, 8)),
    "attention": lambda: linen(nn.MultiHeadDotProductAttention(2, use_bias=False), X),
    "attention in equinox": lambda: equinox(
        lambda: eqx.nn.MultiheadAttention(2, 8, key=KEY), lambda m: jax.vmap(m)(X, X, X)
    ),
    "heads first": lambda: plain(lambda w: jnp.einsum("bte,shed->sbthd", X, w), (3, 2, 8, 5)),
    "reshaped heads": lambda: plain(by_heads, (8, 12), (2, 6, 8)),
    "experts": lambda: plain(lambda w: jnp.einsum("ecd,edf->ecf", X, w), (2, 8, 5)),
    "experts from the left": lambda: plain(lambda w: jnp.einsum("fed,ecd->efc", w, X), (5, 2, 8)),
    "broadcast": lambda: plain(lambda w: X @ w[None], (8, 5)),
    "bfloat16": lambda: plain(lambda w: X @ w.astype("bfloat16").astype("float32").T, (5, 8)),
    "pieces": lambda: plain(in_pieces, (8, 12), (2, 8, 8)),
    "tied embedding": lambda: linen(Tied(), TOKENS),
    "embedding in equinox": lambda: equinox(
        lambda: eqx.nn.Embedding(7, 8, key=KEY), lambda m: jax.vmap(m)(TOKENS[0])
    ),
    "padding token": lambda: plain(
        lambda w: w.at[TOKENS + 3].get(fill_value=0, mode="fill"), (7, 8)
    ),
    "an entry of each row": lambda: plain(lambda w: jnp.take_along_axis(w, TOKENS, 1), (2, 8)),
    "positions": lambda: plain(lambda w: X + w[:3], (6, 8)),
    "scan and remat": lambda: linen(Stacked(), X),
    "scan in nnx": stacked_in_nnx,
    "scan in reverse": lambda: plain(in_reverse, (3, 8, 8)),
    "layers by index": lambda: plain(by_index, (3, 8, 8)),
    "while": lambda: plain(generating, (7, 8), (8, 8)),
    "convolution": lambda: linen(nn.Conv(6, (3, 2), 2, kernel_dilation=(1, 2)), IMAGES),
    "grouped convolution": lambda: linen(nn.Conv(6, (3, 3), feature_group_count=2), IMAGES),
    "transposed convolution": lambda: linen(nn.ConvTranspose(6, (3, 3), (2, 2)), IMAGES),
    "convolution in equinox": lambda: equinox(
        lambda: eqx.nn.Conv1d(3, 6, 3, key=KEY), lambda m: jax.vmap(m)(X)
    ),
    "stacked convolutions": lambda: plain(stacked_convolutions, (2, 4, 4, 3, 3)),
}


def rewritten_and_formed(apply, like):
    """Each leaf's rows, and the outputs of a batch of candidates by both ways."""
    kinds, structure = jax.tree.flatten(like)
    rng = np.random.default_rng(1)

    def function(leaves):
        return apply(structure.unflatten(leaves))

    def draw(*shape):
        return rng.integers(-4, 5, shape).astype("float32") / 8  # which bfloat16 adds exactly

    rows = factors.uses_of(function, kinds).rows
    leaves = [draw(*kind.shape) for kind in kinds]
    noise = [
        (draw(CANDIDATES, rows[k]), draw(CANDIDATES, kind.size // rows[k])) if k in rows else None
        for k, kind in enumerate(kinds)
    ]

    def formed(own):
        pairs = zip(leaves, own, strict=True)
        return function([w + jnp.outer(*ab).reshape(w.shape) if ab else w for w, ab in pairs])

    rewritten = jax.vmap(lambda own: factors.call(function, list(map(jnp.asarray, leaves)), own))
    expected, found = jax.jit(lambda noise: (jax.vmap(formed)(noise), rewritten(noise)))(noise)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
    assert any(np.ptp(leaf, axis=0).max() > 0.01 for leaf in jax.tree.leaves(expected))
    return rows, kinds


@pytest.mark.parametrize("name", MODELS)
def test_factors_act_as_their_product_added_to_the_weights(name):
    rows, kinds = rewritten_and_formed(*MODELS[name]())
    assert set(rows) == {k for k, kind in enumerate(kinds) if sum(n > 1 for n in kind.shape) > 1}


@pytest.mark.parametrize(
    "use",
    [
        lambda w: jnp.tanh(w),
        lambda w: X @ w / jnp.linalg.norm(w),
        lambda w: X @ w.reshape(8, 6).T.reshape(8, 6),
        lambda w: X @ (w * w),
        lambda w: lax.scan(lambda x, row: (x + row.sum(), None), X, w)[0],
        lambda w: X @ w.astype(int),
    ],
)
def test_a_leaf_that_is_needed_entry_by_entry_gets_no_factors(use):
    rows, _ = rewritten_and_formed(*plain(lambda w, v: (use(w), X @ v), (8, 6), (8, 5)))
    assert rows == {1: 8}


def test_a_batch_holds_no_copy_of_a_matrix_for_each_candidate():
    def function(leaves):
        embedding, stack = leaves
        x = lax.scan(lambda x, w: (jax.checkpoint(jnp.dot)(x, w), None), embedding[TOKENS], stack)[
            0
        ]
        return x @ embedding.T

    leaves = [jnp.zeros((100, 64)), jnp.zeros((2, 64, 64))]
    noise = [tuple(jnp.zeros((CANDIDATES, n)) for n in pair) for pair in ((100, 64), (128, 64))]
    traced = jax.make_jaxpr(jax.vmap(lambda own: factors.call(function, leaves, own)))(noise)
    assert largest_array(traced.jaxpr) <= 4 * math.prod((2, 64, 64))
