"""The part of a policy that training changes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from liso_jax._jax.factors import Factors, call
from liso_jax._jax.structs import PyTree, replace
from liso_jax.rl._moments import Statistics
from liso_jax.rl._policy import Policy, act, as_function
from liso_jax.rl._trainable import floats_of, with_floats


class Candidate(NamedTuple):
    floats: PyTree
    statistics: Statistics | None = None
    is_raw: Any = None  # after an audition: whether to pass them over
    factors: Sequence[Factors | None] = ()


def policy_of(first: Policy, candidate: Candidate) -> Policy:
    """But for the factors."""
    policy = replace(first, _params=with_floats(first._params, candidate.floats))
    if candidate.statistics is None:
        return policy
    mean, std = candidate.statistics
    return replace(policy, observation_mean=mean, observation_std=std, _is_raw=candidate.is_raw)


def chooser(policy: Policy, factors: Sequence[Factors | None]) -> Callable[..., tuple[Any, PyTree]]:
    """`act`. `factors` has an entry for each trained leaf, if their products are to be added."""
    if not any(factors):
        return functools.partial(act, policy)
    floats = jax.tree.leaves(floats_of(policy._params))
    return functools.partial(call, as_function(policy), floats, factors)
