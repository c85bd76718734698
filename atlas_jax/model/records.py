"""What an atlas carries of how it was learned. The model itself never reads any of it."""

import dataclasses
import json
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt8, UInt32

from atlas_jax._common import checks
from atlas_jax._common.compiling import rounded_up
from atlas_jax._common.devices import readable
from atlas_jax.bursts.digests import digest

METHODS = ("calibrated", "paper")

#: Nearly every report fits into so many bytes.
_ROOM_FOR_TEXT = 2**13


def step_for(dt: float | None, t0: float) -> float:
    dt = t0 / 5 if dt is None else checks.positive("dt", dt)
    if dt > t0 * (1 + 1e-6):
        raise ValueError(f"dt={dt:g} is longer than t0={t0:g}. Leave dt out to get t0 / 5.")
    return dt


@dataclasses.dataclass(frozen=True)
class Scales:
    """The scales of a model. Printed, it gives the reason for each that was not given.

    Attributes:
        delta, t0, dim, relax: As for `learn`.
        thickness: How far fast variables take a state from the slow manifold, if that matters.
        reasons: Pairs of a name and the reason for its value.
    """

    delta: float
    t0: float
    dim: int
    relax: float
    thickness: float
    reasons: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        lines = [
            f"{name} = {getattr(self, name):g}: {dict(self.reasons).get(name, 'given')}"
            for name in ("delta", "t0", "dim", "relax")
        ]
        if self.thickness:
            lines.append(f"Fast fluctuations of size {self.thickness:.2g} are projected out.")
        return "\n".join(lines)


class Choice(NamedTuple):
    """One line of `atlas.report`: a field of the `Plan`, its value as it is printed, and why."""

    name: str
    value: str
    reason: str

    @classmethod
    def of(cls, name: str, value: bool | int | float, reason: str) -> "Choice":
        if isinstance(value, bool):
            return cls(name, "yes" if value else "no", reason)
        return cls(name, f"{value:,}" if isinstance(value, int) else f"{value:g}", reason)

    def among(self, choices: tuple["Choice", ...]) -> tuple["Choice", ...]:
        """`choices` with this one, in the place of any of the same name."""
        by_name = {choice.name: choice for choice in (*choices, self)}
        return tuple(by_name.values())

    def __str__(self) -> str:
        return f"{self.name} = {self.value}: {self.reason}"


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What an atlas keeps of the `Plan` that it was built to, which describes these fields.

    Attributes:
        absorbs: Whether some chart has a wall that paths stick to.
        uncalibrated: Whether the tables are the paper's fit after all, since that agrees better.
    """

    method: str
    n_bursts: int
    relax: float
    state_dtype: str
    from_centroids: bool = False
    affine: bool = False
    steep: bool = False
    denoised: bool = False
    absorbs: bool = False
    own_step: float = 0.0
    uncalibrated: bool = False


class Remarks(NamedTuple):
    """What `atlas.report` prints.

    Attributes:
        reasons: As in `Scales`.
        n_lost: The bursts that were not finite.
    """

    reasons: tuple[tuple[str, str], ...] = ()
    choices: tuple[Choice, ...] = ()
    notes: tuple[str, ...] = ()
    n_lost: int = 0

    @classmethod
    def of(cls, reasons: Any, choices: Any, notes: Any, n_lost: int) -> "Remarks":
        """From the lists of JSON."""
        reasons = tuple((str(name), str(why)) for name, why in reasons)
        choices = tuple(Choice(*map(str, choice)) for choice in choices)
        return cls(reasons, choices, tuple(map(str, notes)), int(n_lost))


class Text(eqx.Module):
    """`Remarks` as arrays of fixed shapes, so that other words do not compile a function again."""

    characters: UInt8[Array, " bytes"]
    n_lost: Int[Array, ""]

    @classmethod
    def of(cls, remarks: Remarks) -> "Text":
        text = json.dumps(remarks[:3]).encode()
        text = text.ljust(rounded_up(len(text), _ROOM_FOR_TEXT, 2**30))
        return cls(*jax.device_put((np.frombuffer(text, np.uint8), np.int32(remarks.n_lost))))

    def read(self) -> Remarks:
        """Those of the first atlas in a stack. While they are traced there are none."""
        if checks.is_traced(self):
            return Remarks()
        characters = np.asarray(self.characters).reshape(-1, self.characters.shape[-1])[0]
        reasons, choices, notes = json.loads(characters.tobytes())
        return Remarks.of(reasons, choices, notes, np.asarray(self.n_lost).flat[0])


class Moments(eqx.Module):
    """What the bursts showed, in chart coordinates and in units of delta.

    Attributes:
        burst_start: The mean position when the measurement starts, after any relaxation.
        burst_change: The change over `t0` in the mean of each monomial of degree one and two.
        burst_error: The covariance of the sampling error in that change.
        burst_spread: A root of the covariance of the bursts' origins. It is zero for a centre.
        burst_count: How many independent bursts there were.
        burst_blocks: For stored data or a pool, how far each block of it pulls `burst_change`.
            Blocks are independent, though charts are not.
    """

    burst_start: Float[Array, "charts dim"]
    burst_change: Float[Array, "charts moments"]
    burst_error: Float[Array, "charts moments moments"]
    burst_spread: Float[Array, "charts dim dim"]
    burst_count: Float[Array, " charts"]
    burst_blocks: Float[Array, "charts blocks moments"] | None = None


class Gauge(eqx.Module):
    """What further charts need, to be sized and shaped like those that there are.

    Attributes:
        axes: From a displacement to coordinates in which a typical cell is round and of width one,
            and in which the directions that forget their past are shrunk or left out.
        floor: In those, what a cell's covariance holds besides the bursts' own.
    """

    axes: Float[Array, "axes measured"]
    floor: Float[Array, "axes axes"]


class Origin(eqx.Module):
    """What is known of how the tables came about. These are arrays, so that they compile nothing.

    Attributes:
        params_digest: Of the `params` of the bursts. It is zero if these are not known.
        cover_unchecked: Whether they come from a traced `refit`, which cannot warn if the law has
            left the charts. The statistics then look.
    """

    params_digest: UInt32[Array, "4"]
    cover_unchecked: Bool[Array, ""]

    @classmethod
    def unknown(cls, cover_unchecked: bool = False) -> "Origin":
        return cls(jnp.asarray(np.zeros(4, np.uint32)), jnp.asarray(np.array(cover_unchecked)))

    @classmethod
    def of(cls, params: PyTree) -> "Origin":
        return cls(jnp.asarray(_words_for(params)), jnp.asarray(np.array(False)))

    def warn_unless_from(self, params: PyTree) -> None:
        """For a call that adds charts and keeps the old ones."""
        own = np.asarray(self.params_digest)
        if own.any() and (own != _words_for(params)).any():
            checks.warn(
                "params are not those that the atlas was learned with. Its old charts keep their "
                "dynamics, so the result mixes two systems. Pass the same params, or call aj.refit "
                "on the result."
            )


def _words_for(params: PyTree) -> UInt32[np.ndarray, "4"]:
    """A number counts as the same in any dtype, since users pass it both through JAX and not."""

    def plain(leaf: Any) -> Any:
        return np.asarray(leaf, np.float32) if checks.is_number(leaf) else leaf

    with np.errstate(over="ignore"):
        named = jax.tree.leaves_with_path(readable(params))
        leaves = [(jax.tree_util.keystr(path), plain(leaf)) for path, leaf in named]
    return np.frombuffer(bytes.fromhex(digest(leaves)), "<u4").astype(np.uint32)
