"""Optimizing any Python function: search spaces, executors, failures and checkpoints.

Search spaces:

- A space is searched in the unit cube. With only integers and choices, without noise, no point is
  evaluated twice. The run then ends as `CONVERGED` once it has tried every point, or has drawn ten
  times its budget.

Workers and executors:

- `fun` and `args` are copied to each of the `workers` once, with cloudpickle, and what `fun`
  changes there stays there. A script needs no `if __name__ == "__main__"`.
- The workers are loky's, whose two idle resource trackers stay until Python exits. One is killed
  with its descendants and its process group. A child escapes only if it leaves that group and also
  loses its parent.
- An overrun is a `TimeoutError`, and a worker's death or `sys.exit` a `ChildProcessError`. Both
  count as if `fun` had raised them.
- `timeout` leaves out a worker's start and the wait for a free one. For that, an executor is given
  only as many evaluations as it has workers, so do not share it. If it is not from the standard
  library, loky or Dask, give that number as `max_in_flight`. If all its workers are held for 16
  timeouts, it counts as broken.
- With `max_in_flight`, the default method without noise learns from the first points to end,
  whichever batches they come from. Any other method is told each batch once it is whole.

Failures:

- If `fun` raises at the closing evaluation, the answer is the best point with its earlier value.
  Under noise the status is `ANSWER_FAILED`.
- A constraint that raises at the start is tried at up to 15 points nearby, for its shape.
- If a point that once worked still does after 16 exceptions in a row, the next check waits for a
  streak twice as long.
- On Ctrl-C, a run with a checkpoint first waits for the evaluations under way.

Extra outputs:

- With `has_aux`, a simulation that fails may return a bare NaN. Only the `aux` of the latest and
  the best points stay in memory, or all of them in a space of only integers and choices.
- A constraint from `aux` runs in the calling process. Unless `known` or `resume` shows its shape,
  the start is first evaluated alone, out of the budget. Under noise, `resume` believes that such a
  constraint is unchanged.
- A checkpoint keeps the plain part of each `aux`: numbers, text, None, numeric arrays, and lists,
  tuples and dicts of those. A dataclass or a named tuple becomes a dict, and text is cut at 1,000
  characters. Anything else becomes None, as does what has over 1,000 entries or lies over 8 levels
  deep. A replayed answer has only that part.

Checkpoints and time limits:

- Objects in `args` are compared by their contents. Random generators, and what cannot be pickled,
  are compared by type alone.
- A replay repeats only the exceptions that no value follows, and takes none of `max_seconds`.
- At `max_seconds` the closing evaluation is left out, and the answer is the best point. Under noise
  it is still made, so give `timeout` too if it may hang.
"""

from liso_jax.host._api import maximize, minimize
from liso_jax.host._least_squares import least_squares
from liso_jax.host._parameters import Categorical, Integer, Real
from liso_jax.host._posterior import posterior
from liso_jax.host._table import read_evaluations

__all__ = [
    "Categorical",
    "Integer",
    "Real",
    "least_squares",
    "maximize",
    "minimize",
    "posterior",
    "read_evaluations",
]
