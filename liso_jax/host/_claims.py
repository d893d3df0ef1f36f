"""Values from `resume` and `known`, which stand until an evaluation contradicts them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from liso_jax._problem.known import MOST_WRONG
from liso_jax._run.outcome import SAME_VALUE
from liso_jax.host._domain import Grid
from liso_jax.host._journal import Record
from liso_jax.host._leg import cell_of
from liso_jax.host._resuming import Past


class Claims(NamedTuple):
    past: Past
    known: Sequence[Record]
    corrections: Sequence[Record] = ()  # the evaluations that contradicted others

    @property
    def records(self) -> list[Record]:
        return [*self.past.records, *self.known]

    def after(
        self, evaluations: Sequence[Record], sign: int, grid: Grid | None, can_check: bool
    ) -> "Claims":
        """Those that stand. Unless the run `can_check` another, one wrong value discredits all."""
        if not self.records:
            return self
        seen = {cell_of(each.x, grid): each for each in evaluations if not each.raised}

        def correction(claim: Record) -> Record | None:
            found = seen.get(cell_of(claim.x, grid))
            return found if found and _is_worse(sign * found.value, sign * claim.value) else None

        # An earlier call saw the function work there, so a failure now shows no change in it.
        of_past = [r for r in map(correction, self.past.records) if r and not math.isnan(r.value)]
        past = self.past._replace(records=(), carry=None) if of_past else self.past
        of_known = list(filter(None, map(correction, self.known)))
        known = [each for each in self.known if not correction(each)]
        is_discredited = len(of_known) >= MOST_WRONG or (of_known + of_past and not can_check)
        return Claims(past, () if is_discredited else known, of_past + of_known)


def _is_worse(value: float, claim: float) -> bool:
    return claim < math.inf and not (
        value <= claim or math.isclose(value, claim, rel_tol=SAME_VALUE)
    )
