"""Drawing a batch from a proposal around a centre, as all of the paper's methods do."""

from typing import Any

import jax
import jax.numpy as jnp

from liso_jax._jax.structs import static, struct
from liso_jax._math.proposals import Gaussian, Proposal, Region
from liso_jax._methods.base import Method
from liso_jax._methods.state import Draw
from liso_jax._problem.task import Task

GAUSSIAN = Gaussian()


@struct
class _StaticProposal:
    """Lets a user's plain object sit in a method, which is a pytree."""

    inner: Proposal = static()

    def sample(self, key: jax.Array, size: int, region: Region) -> jax.Array:
        return self.inner.sample(key, size, region)

    def log_density(self, offsets: jax.Array, region: Region) -> jax.Array:
        return self.inner.log_density(offsets, region)


def check_proposal(name: str, proposal: Any) -> Proposal:
    if isinstance(proposal, type) or not isinstance(proposal, Proposal):
        raise TypeError(
            f"{name} must be an object with sample and log_density, such as liso.Gaussian(); "
            f"got {proposal!r}."
        )
    return _StaticProposal(proposal) if jax.tree_util.all_leaves([proposal]) else proposal


class ProposalMethod(Method):
    """A method that draws from its `proposal` at a fixed scale."""

    proposal: Proposal

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["proposal"] = check_proposal("proposal", self.proposal)

    def _draw_around(self, key: jax.Array, task: Task, centre: jax.Array) -> Draw:
        region = region_around(task, centre)
        if type(self.proposal) is Gaussian and task.box is None and task.sigma.ndim == 1:
            return to_draw(task, centre, *GAUSSIAN._unbounded(key, self._size(task), task.sigma))
        offsets = sample(self.proposal, key, self._size(task), region)
        return to_draw(task, centre, offsets, self.proposal.log_density(offsets, region))


def region_around(task: Task, centre: jax.Array) -> Region:
    if task.box is None:
        return Region(task.sigma)
    return Region(task.sigma, task.box.lower - centre, task.box.upper - centre)


def sample(proposal: Proposal, key: jax.Array, size: int, region: Region) -> jax.Array:
    offsets = proposal.sample(key, size, region)
    if offsets.shape != (expected := (size, len(region.sigma))):
        raise ValueError(f"proposal.sample must return shape {expected}, got {offsets.shape}.")
    return offsets.astype(region.sigma.dtype)


def is_inside(offsets: jax.Array, region: Region) -> Any:
    if region.lower is None or region.upper is None:
        return True
    return ((region.lower <= offsets) & (offsets <= region.upper)).all(1)


def to_draw(task: Task, centre: jax.Array, offsets: jax.Array, log_q: jax.Array) -> Draw:
    """Places offsets at the centre. Those outside the bounds are moved in and weigh nothing."""
    if log_q.shape != offsets.shape[:1]:
        raise ValueError(f"proposal.log_density must return one number a row, got {log_q.shape}.")
    log_q = jnp.where(is_inside(offsets, region_around(task, centre)), log_q, jnp.inf)
    return Draw(task.clip(centre[:, None] + offsets.T), log_q.astype(task.dtype))
