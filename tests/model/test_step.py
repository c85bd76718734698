"""The tuned step against the paper's figure, written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj
from atlas_jax._common.compiling import compiled
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.step import Stepper, join, split

DELTA, DT = 0.3, 0.02


def paper_step(tables, x, i, eta):
    own = tables["neighbours"][i]
    slot = np.argmin([np.sum((x - c) ** 2) for c in tables["centres"][i][: len(own)]])
    if own[slot] != i:
        x = (x - tables["mu_here"][i, slot]) @ tables["T"][i, slot] + tables["mu_there"][i, slot]
    i = own[slot]
    x = x + tables["b"][i] * DT + eta @ tables["sigma"][i] * np.sqrt(DT)
    r = np.linalg.norm(x)
    if r > 3 * DELTA / 2:
        x = x / r * (2 * DELTA - DELTA / 2 * np.exp(3 - 2 / DELTA * r))
    return x, i


def random_model(dim, n_slots, dtype, padding=0):
    """Ragged tables in the paper's notation, and the same as a padded `Stepper`."""
    rng, n = np.random.default_rng(dim), 80
    others = [rng.permutation(np.delete(np.arange(n), k)) for k in range(n)]
    shape = (n, n_slots, dim)
    tables = {
        "neighbours": [[k, *others[k][: rng.integers(1, n_slots)]] for k in range(n)],
        "centres": rng.normal(size=shape) * DELTA / dim**0.5 * (np.arange(n_slots) > 0)[:, None],
        "mu_here": rng.normal(size=shape) * DELTA / dim,
        "mu_there": rng.normal(size=shape) * DELTA / dim,
        "T": rng.normal(size=(*shape, dim)) / dim**0.5,
        "b": rng.normal(size=(n, dim)),
        "sigma": rng.normal(size=(n, dim, dim)) / dim**0.5,
    }
    neighbours = np.repeat(np.arange(n)[:, None], n_slots + padding, 1)
    centres, offset = np.zeros((2, n, n_slots + padding, dim), dtype)
    matrix = np.tile(np.eye(dim, dtype=dtype), (n, n_slots + padding, 1, 1))
    for k, own in enumerate(tables["neighbours"]):
        for s in range(1, len(own)):
            neighbours[k, s], centres[k, s] = own[s], tables["centres"][k, s]
            matrix[k, s] = tables["T"][k, s].T
            offset[k, s] = tables["mu_there"][k, s] - tables["mu_here"][k, s] @ tables["T"][k, s]
    drift, diffusion = jnp.asarray(tables["b"], dtype), jnp.asarray(tables["sigma"].mT, dtype)
    return tables, (Charts(neighbours, centres, matrix, offset), drift, diffusion)


def tuned_step(arrays, x, chart, eta):
    x, chart = Stepper.of(*arrays, DELTA, DT)(split(x), chart, eta.T)
    return join(x), chart


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-6), ("float64", 1e-14)])
@pytest.mark.parametrize(("dim", "n_slots"), [(1, 4), (2, 15), (3, 30), (5, 70)])
def test_tuned_step_is_the_papers(dim, n_slots, dtype, tolerance):
    rng = np.random.default_rng(0)
    x, chart = np.zeros((101, dim), dtype), rng.integers(80, size=101, dtype=np.int32)
    switches = walls = 0
    step = (compiled if dtype == "float32" else jax.jit)(tuned_step)  # the two ways to compile it
    with jax.enable_x64(dtype == "float64"):
        tables, arrays = random_model(dim, n_slots, dtype)
        for _ in range(12):
            eta = rng.normal(size=x.shape).astype(dtype)
            expected = [paper_step(tables, *row) for row in zip(x, chart, eta, strict=True)]
            before = chart
            x, chart = map(np.asarray, step(arrays, x, chart, eta))
            assert chart.tolist() == [i for _, i in expected]
            np.testing.assert_allclose(x, [y for y, _ in expected], atol=tolerance, rtol=0)
            switches += np.sum(chart != before)
            walls += np.sum(np.linalg.norm(x, axis=1) > 1.5 * DELTA)
    assert x.dtype == dtype
    assert switches > 100 and walls > 20  # every branch was exercised


def test_padding_changes_no_value_and_no_gradient():
    rng = np.random.default_rng(0)
    x, eta = rng.normal(size=(2, 200, 2)).astype("float32") * DELTA
    x[:20], eta[:20] = 0, 0  # the exact centre
    chart = rng.integers(80, size=200, dtype=np.int32)

    def results(padding):
        charts, drift, diffusion = random_model(2, 5, "float32", padding)[1]

        def total(x, drift):
            return jax.jit(tuned_step)((charts, drift, diffusion), x, chart, eta)[0].sum()

        gradients = jax.grad(total, (0, 1))(x, 0 * drift)
        return *jax.jit(tuned_step)((charts, drift, diffusion), x, chart, eta), *gradients

    for tight, loose in zip(results(0), results(40), strict=True):
        assert np.isfinite(loose).all()
        np.testing.assert_allclose(tight, loose, atol=1e-6)


def test_step_works_in_the_users_own_jit_vmap_and_scan(well):
    @jax.jit
    def run(atlas, start, keys):
        def path(state, key):
            steps = jax.random.split(key, 100)
            return jax.lax.scan(lambda s, k: (atlas.step(s, k), None), state, steps)[0]

        return atlas.decode(jax.vmap(path)(start, keys))

    n = 20_000
    start = well.encode(np.full((n, 1), 0.4))
    mine = run(well, start, jax.random.split(jax.random.PRNGKey(0), n))
    theirs = well.decode(
        aj.simulate(well, start, key=jax.random.key(1), duration=100 * well.dt).final
    )
    assert abs(mine.mean() - theirs.mean()) < 4 * mine.std() * (2 / n) ** 0.5
    assert abs(mine.std() / theirs.std() - 1) < 0.02
