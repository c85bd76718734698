"""The rigid motion that best lays one set of atoms on another.

Horn, "Closed-form solution of absolute orientation using unit quaternions" (1987). The quaternion
is the top eigenvector of a 4 by 4 matrix. Repeated squaring finds it for a whole batch at once,
also where eigenvalues are equal, as for a linear molecule.
"""

from typing import Any, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array

A = TypeVar("A", Array, np.ndarray)


def aligned_difference(a: A, b: A) -> A:
    """`b - a` after moving and turning `b` onto `a`, for shapes (..., atoms, 3). No mirroring."""
    xp: Any = (b if isinstance(a, np.ndarray) else a).__array_namespace__()
    a, b = (v - v.mean(-2, keepdims=True) for v in (a, b))
    s = (_unit(b, xp)[..., :, None] * _unit(a, xp)[..., None, :]).sum(-3)
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = ([s[..., i, j] for j in range(3)] for i in range(3))
    shifted = [  # by the identity, so that no eigenvalue is negative
        [1 + xx + yy + zz, yz - zy, zx - xz, xy - yx],
        [yz - zy, 1 + xx - yy - zz, xy + yx, zx + xz],
        [zx - xz, xy + yx, 1 - xx + yy - zz, yz + zy],
        [xy - yx, zx + xz, yz + zy, 1 - xx - yy + zz],
    ]
    q = _top_eigenvector(xp.stack([xp.stack(row, -1) for row in shifted], -1), xp)[..., None, :]
    axis = xp.broadcast_to(q[..., 1:], np.broadcast_shapes(a.shape, b.shape))
    twice = 2 * xp.cross(axis, xp.broadcast_to(b, axis.shape))
    return (b - a) + q[..., :1] * twice + xp.cross(axis, twice)


def _unit(atoms: Any, xp: Any) -> Any:
    """Scaled to length one, in two steps so that no square vanishes in any unit."""
    atoms = atoms / (abs(atoms).max((-2, -1), keepdims=True) + np.finfo(atoms.dtype).tiny)
    return atoms / xp.sqrt(xp.maximum((atoms**2).sum((-2, -1), keepdims=True), 0.25))


def _top_eigenvector(matrix: Any, xp: Any) -> Any:
    def square(_: Any, m: Any) -> Any:
        m = m / sum(m[..., i : i + 1, i : i + 1] for i in range(4))
        return (
            m @ m if xp is np else sum(m[..., i : i + 1] * m[..., i : i + 1, :] for i in range(4))
        )

    n = 5 * matrix.dtype.itemsize
    if xp is np:
        for i in range(n):
            matrix = square(i, matrix)
    else:
        matrix = lax.fori_loop(0, n, square, matrix)
    best = xp.argmax(xp.diagonal(matrix, axis1=-2, axis2=-1), axis=-1)
    vector = xp.take_along_axis(matrix, best[..., None, None], axis=-2)[..., 0, :]
    return vector / xp.sqrt((vector**2).sum(-1, keepdims=True))
