"""The three wells seen as pictures of a disk (section 5.4 of the paper)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from atlas_jax._common import noise
from atlas_jax._common.arrays import map_in_chunks
from atlas_jax.metrics import Hamming
from atlas_jax.simulators import BatchSimulator, Bursts
from atlas_jax.systems.system import Params, System
from atlas_jax.systems.wells import three_wells

_PIXEL = 0.04
_CORNER = -1.5
_SHAPE = (125, 100)

#: Every this many of the three wells' points is drawn. They are then about 0.025 apart.
_THINNING = 6


def disk_images(rough: bool = False) -> System:
    """Images of 125 by 100 pixels, flattened, of a disk of radius 1/2 that moves in `three_wells`.

    The simulator finds the disk's centre, moves it, and draws it again. The Hamming distance is
    scaled to match the plane's over short distances. `params` and the regions are those of
    `three_wells`.
    """
    plane = three_wells(rough)
    assert isinstance(plane.simulator, BatchSimulator)
    chosen = np.random.default_rng(0).permutation(len(plane.points))[::_THINNING]
    points = np.asarray(draw_all(plane.points[np.sort(chosen)]))
    options: dict[str, float] = {"n_bursts": 1000, "n_landmarks": 20}
    if rough:
        options = {"n_bursts": 2000, "n_landmarks": 40, "relax": plane.t0 / 32}
    return System(
        _Filmed(plane.simulator),
        plane.params,
        points,
        Hamming(_PIXEL**2 / 2),
        plane.delta,
        plane.t0,
        plane.dim,
        tuple(map(_seen, plane.regions)),
        options,
    )


def draw(centre: Float[Array, "2"]) -> Bool[Array, " 12500"]:
    # Flat from the start, since a reshape would keep XLA from vectorising what reads the image.
    pixels = _CORNER + _PIXEL * np.indices(_SHAPE).reshape(2, -1)
    u, v = ((jnp.asarray(axis) - a) ** 2 for axis, a in zip(pixels, centre, strict=True))
    return u < 0.25 - v


def centre_of(image: Shaped[Array, " 12500"]) -> Float[Array, "2"]:
    pixels = jnp.asarray(image).astype(bool).reshape(_SHAPE)
    counts = (pixels.sum(other, dtype=jnp.int32).astype(float) for other in (1, 0))
    return jnp.stack([jnp.sum(n * axis) / n.sum() for n, axis in zip(counts, _axes(), strict=True)])


def _axes() -> list[Array]:
    return [jnp.asarray(_CORNER + _PIXEL * np.arange(n)) for n in _SHAPE]


@jax.jit
def draw_all(centres: Float[Array, "n 2"]) -> Bool[Array, "n 12500"]:
    return map_in_chunks(draw, centres, centres.shape[:1], _SHAPE[0] * _SHAPE[1])


class _Filmed(BatchSimulator):
    plane: BatchSimulator

    def bursts(
        self, seed: noise.Seed, index: Array, starts: Array, duration: float, params: Params
    ) -> Bursts:
        moved = self.plane.bursts(seed, index, jax.vmap(centre_of)(starts), duration, params)
        return Bursts(jax.vmap(draw)(moved.ends).astype(starts.dtype))


def _seen(region: Callable[[Array], Bool[Array, ""]]) -> Callable[[Array], Bool[Array, ""]]:
    return lambda image: region(centre_of(image))
