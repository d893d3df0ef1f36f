"""`posterior`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from liso_jax._api.objective import check_call, trace_objective
from liso_jax._jax.structs import PyTree, replace
from liso_jax._methods.covariance_liso import CovarianceLiso
from liso_jax._phases.posterior.stage import Setting
from liso_jax._problem import checks
from liso_jax._problem.task import make_task
from liso_jax._run import sharding
from liso_jax._run.compiling import compiled
from liso_jax._run.derivatives import held_constant
from liso_jax._run.evaluation import Evaluator
from liso_jax._run.inference import Inference
from liso_jax._run.job import Job
from liso_jax._run.posterior_result import Posterior

_EXACT = "the weights need the exact log-density"
_WHOLE = "the budget decides which points are drawn, so a run cannot stop early or be extended"
_INSTEAD = {
    "method": "pass sigma and batch_size directly",
    "constraints": "return -inf where they are violated",
    "integrality": "sum whole numbers out of the density",
    "has_aux": "return the log-density alone, and compute the rest on the result's sample",
    "known": "a point has a weight only if the density that drew it is known. Start at the best",
    **dict.fromkeys(["stochastic", "common_random_numbers"], _EXACT),
    **dict.fromkeys(["target", "resume", "callback", "max_seconds"], _WHOLE),
    **dict.fromkeys(
        ["executor", "workers", "timeout", "checkpoint", "progress"], "host.posterior has it"
    ),
    **dict.fromkeys(["mesh", "chunk_size"], "liso_jax.posterior has it, for a JAX function"),
    "max_in_flight": "each step waits for all its points. On the host, set batch_size",
}


def posterior(
    log_density: Callable[..., Any],
    x0: PyTree,
    *,
    key: jax.Array,
    budget: int,
    bounds: Any = None,
    args: tuple[Any, ...] = (),
    sigma: PyTree = None,
    batch_size: int | None = None,
    log_scale: PyTree = None,
    fixed: PyTree = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    **refused: Any,
) -> Posterior:
    """The moments, quantiles, samples and integral of a density, without its gradient.

    It climbs to the modes until no more turn up, adapts a heavy-tailed mixture `q` to them,
    and weighs each draw by `density / q`. It works under `jit`, and under `vmap` over keys, starts
    and `args`. It has no derivatives.

    Args:
        log_density: `log_density(x, *args)` returns a scalar for one point. It need not be
            normalised. -inf marks a point outside the support. NaN marks a failure, and
            failures where the density has mass are no success.
        x0: The start: any pytree of floats. It need not be near a mode.
        key: A JAX random key.
        budget: The most evaluations to spend. About 2,000 a coordinate is a good start.
        bounds: `(lower, upper)`, each a scalar, a tree like `x0`, or None. The density is 0
            outside, and is never called there. Equal bounds hold a coordinate fixed.
        args: More arguments for `log_density`. Arrays and floats are traced; the rest is static.
        sigma: The scale of the search, as for `CovarianceLiso`. Modes are looked for up to
            ten sigmas from `x0`, so raise it to find those that lie farther off.
        batch_size: The points evaluated at once. By default about a 48th of the budget. Wider
            batches leave fewer steps to adapt in.
        log_scale: True, or booleans like `x0`: work on the logarithm of these positive numbers.
            The density, the evidence and all results stay in natural units: add no Jacobian.
        fixed: Booleans like `x0`: these entries stay as they are.
        chunk_size: Evaluate at most this many points at a time on a device, to save memory.
        mesh: Spread each batch's evaluations over the devices of this `jax.sharding.Mesh`.
        **refused: Any other keyword of `minimize` raises an error that says what to do instead.

    Returns:
        A `Posterior`. Check its `success`: trouble during the run is never raised.

    Examples:
        >>> import jax, jax.numpy as jnp, liso_jax as liso
        >>> log_density = lambda x: -jnp.sum((x - 2) ** 2) / (2 * 0.5**2)
        >>> found = liso.posterior(log_density, jnp.zeros(2), key=jax.random.key(0), budget=4000)
        >>> print(found.mean.round(1), found.std.round(1), found.success)
        [2. 2.] [0.5 0.5] True
    """
    refuse(refused)
    check_call(log_density, args)
    if chunk_size is not None:
        chunk_size = checks.whole_number("chunk_size", chunk_size)
    mesh = sharding.check_mesh(mesh)
    task = make_task(
        x0, CovarianceLiso(sigma).sigma, bounds, False, log_scale=log_scale, fixed=fixed
    )
    setting = Setting.of(task, key, budget, batch_size)
    try:
        function, task, _ = trace_objective(log_density, args, task, setting.key, mesh, sign=-1)
    except (TypeError, ValueError) as error:
        error.add_note("Here fun is log_density. For a Python function there is host.posterior.")
        raise
    share = -(-setting.plan.batch_size // (1 if mesh is None else mesh.size))
    evaluate = Evaluator(function, min(chunk_size or share, share), mesh)
    job = Job(Inference(replace(setting, task=task)), evaluate, setting.key, mesh)
    return compiled(Job.whole, mesh, sharding.place(mesh, held_constant(job)))()


def refuse(keywords: dict[str, Any]) -> None:
    for name in keywords:
        if name in _INSTEAD:
            raise TypeError(f"{name} does not apply to this posterior: {_INSTEAD[name]}.")
        raise TypeError(f"posterior() got an unexpected keyword argument {name!r}.")
