"""What `compare` has measured, and its file: a NumPy `.npz` archive with no pickle.

Version 1 holds `curves` and `returns`, as in `Records`, and `header`: JSON with the names of the
`methods` and the `environments`, and the `identity` of the call that wrote it, or null.
"""

import dataclasses
from typing import Any

import numpy as np

from liso_jax._problem.checks import require_memory
from liso_jax._store.archive import Format
from liso_jax._store.files import FilePath
from liso_jax.rl._curve import CURVE_INTERVALS, Curve

_FORMAT = Format("liso_jax policy study", 1, "a study of rl.compare")
_CURVE = len(dataclasses.fields(Curve)), CURVE_INTERVALS + 2


@dataclasses.dataclass(eq=False)
class Records:
    """The arrays' first axes are the method, the environment and the seed."""

    methods: tuple[str, ...]
    environments: tuple[str, ...]
    curves: np.ndarray  # then the field and the point. NaN for a run that was not made
    returns: np.ndarray  # then the fresh episode
    identity: dict[str, Any] | None = None

    @classmethod
    def blank(
        cls, methods: tuple[str, ...], environments: tuple[str, ...], seeds: int, episodes: int
    ) -> "Records":
        runs = len(methods), len(environments), seeds
        shape = *runs, episodes + _CURVE[0] * _CURVE[1]
        require_memory("A record", shape, float, "Lower num_seeds or num_episodes.")
        arrays = np.full((*runs, *_CURVE), np.nan), np.full((*runs, episodes), np.nan)
        return cls(methods, environments, *arrays)

    @property
    def done(self) -> np.ndarray:
        return ~np.isnan(self.curves[..., 0, 0])

    def enter(self, place: tuple[Any, ...], curve: Curve, returns: Any) -> None:
        """A short curve repeats its last point."""
        columns = np.stack(list(vars(curve).values()), -2)
        self.curves[place] = columns.take(np.arange(_CURVE[1]), -1, mode="clip")
        self.returns[place] = returns


def write(path: FilePath, records: Records) -> None:
    header = {name: getattr(records, name) for name in ("methods", "environments", "identity")}
    _FORMAT.write(path, header, {"curves": records.curves, "returns": records.returns})


def read(path: FilePath) -> Records:
    return _FORMAT.read(path, _records)


def _records(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Records:
    names = tuple(header["methods"]), tuple(header["environments"])
    curves, returns = arrays["curves"], arrays["returns"]
    runs = *map(len, names), returns.shape[2]
    if curves.shape != (*runs, *_CURVE) or returns.shape[:-1] != runs:
        raise ValueError("The arrays do not fit the header.")
    return Records(*names, curves, returns, header["identity"])
