"""COCO's random numbers, which fix each instance's optimum and rotations."""

import numpy as np

_MODULUS = 2**31 - 1
_MULTIPLIER = 16807
_TABLE = 32


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, shuffled through a table as by Bays and Durham."""
    state, table = seed, []
    for _ in range(_TABLE + 8):
        state = state * _MULTIPLIER % _MODULUS
        table.append(state)
    table = table[::-1][:_TABLE]
    drawn = [table[0]]
    for _ in range(count):
        state = state * _MULTIPLIER % _MODULUS
        slot = drawn[-1] // (2**26 + 1)
        drawn.append(table[slot])
        table[slot] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """By Box and Muller's transform."""
    radii, angles = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * angles)


def rotation(dim: int, seed: int) -> np.ndarray:
    """Gram and Schmidt's basis of normal columns."""
    basis, triangle = np.linalg.qr(normal(dim * dim, seed).reshape(dim, dim).T)
    return basis * np.sign(np.diagonal(triangle))


def minimizer(dim: int, seed: int) -> np.ndarray:
    """On a grid in [-4, 4], with no entry at zero."""
    point = 8 * np.floor(1e4 * uniform(dim, seed)) / 1e4 - 4
    return np.where(point == 0, -1e-5, point)


def minimum(seed: int) -> float:
    """Cauchy distributed, in hundredths, and at most 1,000 in size."""
    ratio = normal(1, seed)[0] / normal(1, seed + 1)[0]
    return float(np.clip(np.floor(1e4 * ratio + 0.5) / 100, -1000, 1000))
