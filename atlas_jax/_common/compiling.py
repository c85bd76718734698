"""How the package compiles: in small programs that many calls share, and for few sizes.

XLA takes about 40 ms for each kernel on a CPU, so what a user waits for is the number of kernels
that are new. Outside any transformation, Python therefore drives small programs, of which only
those that hold a function of the user's are ever new. Under one, the same code is one program.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from atlas_jax._common import checks
from atlas_jax._common.programs import Program

F = TypeVar("F", bound=Callable[..., Any])

#: XLA leaves half of a 512-bit vector unit idle unless asked. Where it still has its older code
#: generator, that one compiles in two thirds of the time.
_GENERATOR = "xla_cpu_use_fusion_emitters"
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, _GENERATOR: False}

#: A GPU would add scattered numbers in any order. A checkpoint finds its bursts by their starts,
#: which may follow from such sums, so these must repeat to the last bit. The first option alone
#: makes each scatter a loop of kernels. With the second, jaxlib 0.10.1 confuses an index that is
#: out of bounds with a valid one, so no scatter may have one, nor a gather that is differentiated.
GPU_OPTIONS = {
    "xla_gpu_exclude_nondeterministic_ops": True,
    "xla_gpu_enable_scatter_determinism_expander": True,
}


def compiled(function: F) -> F:
    """A `Program`, with the options that only the outermost `jit` may ask for."""
    nested = Program(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if checks.is_transformed(arguments) else outermost(function))(*arguments)

    return call  # type: ignore[return-value]


@functools.cache
def outermost(function: Callable, runs_long: bool = False) -> Program:
    """What `runs_long` keeps the newer generator, whose steps can be half as fast again."""
    options = {k: v for k, v in _options().items() if not (runs_long and k == _GENERATOR)}
    return Program(function, options)


@functools.cache
def _options() -> dict[str, Any]:
    accepted = {}
    for name, value in (_CPU_OPTIONS | GPU_OPTIONS).items():
        try:
            jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:  # XLA promises nothing about its options
            continue
        accepted[name] = value
    return accepted


def rounded_up(n: int, least: int, fine: int) -> int:
    """A size that nearby ones share: a power of two, or beyond `fine` one of four between two."""
    power = max(least, 2 ** (n - 1).bit_length())
    step = power if power <= fine else power // 8
    return step * math.ceil(n / step)
