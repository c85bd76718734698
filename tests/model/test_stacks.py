"""What `vmap` returns is a stack of atlases."""

import jax
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)


def test_a_stack_says_what_it_is(well, tmp_path):
    stack, start = jax.vmap(lambda _: well)(np.arange(3)), well.encode([[0.0]])
    assert repr(stack) == repr(well).replace("(", "(a stack of shape (3,), each with ", 1)
    np.testing.assert_array_equal(stack.net[1], well.net)
    for call in (
        lambda: stack.encode([0.0]),
        lambda: stack.decode(start),
        lambda: stack.step(start, KEY),
        lambda: aj.simulate(stack, start, key=KEY, duration=1.0),
        lambda: aj.stationary_mean(stack, abs, key=KEY),
        lambda: aj.refit(stack, aj.systems.double_well().simulator, None, key=KEY),
        lambda: aj.validate(stack, aj.systems.double_well().simulator, key=KEY),
        lambda: aj.plot.drift(stack),
        lambda: aj.save(tmp_path / "stack", stack),
    ):
        with pytest.raises(ValueError, match=r"stack of shape \(3,\).*jax.vmap"):
            call()
    assert jax.vmap(lambda atlas: atlas.decode(start))(stack).shape == (3, 1, 1)
