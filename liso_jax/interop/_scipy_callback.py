"""SciPy's three forms of callback, as one."""

import inspect
from collections.abc import Callable
from typing import Any


def as_stop_test(callback: Callable[..., Any]) -> Callable[[Any], bool]:
    """A function of the `OptimizeResult` so far, which says whether the callback asked to stop."""
    if not callable(callback):
        raise TypeError(f"callback must be a function, got {callback!r:.80}.")
    try:
        signature = inspect.signature(callback)
    except ValueError:  # some built-in functions have none
        signature = inspect.Signature()
    takes_result = set(signature.parameters) == {"intermediate_result"}
    takes_state = _binds(signature, 2) and not _binds(signature, 1)

    def stops(state: Any) -> bool:
        try:
            if takes_result:
                callback(intermediate_result=state)
            elif takes_state:  # trust-constr's form, the only one whose answer counts
                return bool(callback(state.x.copy(), state))
            else:
                callback(state.x)
        except StopIteration:
            return True
        return False

    return stops


def _binds(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
