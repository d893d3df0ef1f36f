"""Random search that follows its best point."""

import jax

from liso_jax._jax.structs import struct
from liso_jax._methods.random_search import RandomSearch
from liso_jax._methods.state import Draw, State


@struct
class AdaptiveRandomSearch(RandomSearch):
    """Draws each batch around the best point so far, and returns the best.

    Args:
        sigma: The proposal's scale, which stays fixed. See `Liso`.
        batch_size: The points drawn between moves.
        proposal: The distribution to draw from.
    """

    def _draw(self, key: jax.Array, state: State) -> Draw:
        return self._draw_around(key, state._task, state._tally.best_x)
