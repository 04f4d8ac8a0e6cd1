"""Axes as three letters for where x, y and z point, and as matrices into forward, left, up."""

from itertools import permutations, product

import numpy as np

from riod.config.recording import NAMED_AXES
from riod.samples import Array

_LETTERS = (("f", "b"), ("l", "r"), ("u", "d"))
ALL = ["".join(code) for order in permutations(_LETTERS) for code in product(*order)]
"""Right-handed and left-handed ones, "flu" first."""


def matrix_of(code: str) -> Array:
    """It takes a vector in those axes into ours."""
    pairs = [
        [(c == ahead) - (c == back) for c in NAMED_AXES.get(code, code)] for ahead, back in _LETTERS
    ]
    return np.array(pairs, float)


def code_of(matrix: Array) -> str:
    """The inverse of `matrix_of`."""
    rows = np.abs(matrix).argmax(axis=0)
    return "".join(_LETTERS[row][int(matrix[row, column] < 0)] for column, row in enumerate(rows))


def in_words(code: str) -> str:
    """Such as "x forward, y right, z down"."""
    words = {word[0]: word for word in ("forward", "back", "left", "right", "up", "down")}
    letters = NAMED_AXES.get(code, code)
    return ", ".join(f"{axis} {words[letter]}" for axis, letter in zip("xyz", letters, strict=True))
