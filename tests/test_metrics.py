import functools
import operator
import pickle

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import atlas_jax as aj

KEY, RMSD = jax.random.key(0), aj.metrics.RMSD()


def kabsch(a, b):
    a, b = a - a.mean(0), b - b.mean(0)
    u, _, v = np.linalg.svd(b.T @ a)
    u[:, 2] *= np.linalg.det(u @ v)
    return np.sqrt(np.mean(np.sum((b @ u @ v - a) ** 2, axis=1)))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-12)])
def test_it_is_kabschs_distance(dtype, tolerance):
    a, b = np.random.default_rng(0).normal(size=(2, 7, 3))
    turn, line = Rotation.from_rotvec([0, np.pi, 0]), np.outer(a[:, 0], [1, 2, 3])
    pairs = [(a, b), (a, turn.apply(a) + 5), (a, -a), (line, turn.apply(1.1 * line)), (a, 0 * a)]
    expected = [kabsch(*pair) for pair in pairs]
    first, second = np.array(pairs, dtype).swapaxes(0, 1)
    with jax.enable_x64():
        each = jax.jit(jax.vmap(RMSD))
        np.testing.assert_allclose(each(first, second), expected, atol=tolerance)
        small = (1e-10 * v.reshape(5, 21) for v in (first, second))
        np.testing.assert_allclose(1e10 * each(*small), expected, atol=tolerance)


def chain(angle, generator):
    """Four atoms with this dihedral angle, anywhere and in any orientation."""
    atoms = np.tile([[1.0, 0, -0.5], [0, 0, 0], [0, 0, 1], [0, 0, 1.5]], (len(angle), 1, 1))
    atoms[:, 3, :2] = np.c_[np.cos(angle), np.sin(angle)]
    turn = Rotation.random(len(angle), generator).as_matrix()
    return atoms @ turn + generator.normal(size=(len(angle), 1, 3))


def dihedral(y):
    a, b, c = np.moveaxis(np.diff(y, axis=-2), -2, 0)
    ab, bc = np.cross(a, b), np.cross(b, c)
    return np.arctan2(np.linalg.norm(b, axis=-1) * (a * bc).sum(-1), (ab * bc).sum(-1))


@pytest.mark.long
def test_a_tumbling_molecule_is_learned_and_decoded_whole(tmp_path):
    def run(seed, starts, duration, params):
        generator = np.random.default_rng(seed)
        return chain(
            dihedral(starts) + duration**0.5 * generator.normal(size=len(starts)), generator
        )

    points = chain(np.linspace(0, 2 * np.pi, 300), np.random.default_rng(0))
    atlas = aj.learn(aj.HostSimulator(run), points, key=KEY, t0=0.08, metric=RMSD, n_bursts=4000)
    assert atlas.dim == 1
    aj.save(tmp_path / "chain", atlas)
    atlas = aj.load(tmp_path / "chain")
    decoded = np.asarray(atlas.decode(atlas.encode(points)))
    assert max(map(kabsch, points, decoded)) < atlas.delta / 20
    start = atlas.encode(points[0])[None][np.zeros(10_000, int)]
    y = np.asarray(atlas.decode(aj.simulate(atlas, start, key=KEY, duration=1.6).final))
    assert np.cos(dihedral(y)).mean() == pytest.approx(np.exp(-0.8), abs=0.03)
    np.testing.assert_allclose(np.linalg.norm(y[:, 2] - y[:, 1], axis=1), 1, atol=0.02)


def gap(a, b, scale=1.0):
    return scale * abs(a - b).sum()


@pytest.mark.parametrize(
    "metric",
    [
        aj.metrics.Features(operator.neg),
        aj.metrics.Features(operator.itemgetter(0), gap),
        aj.metrics.Custom(functools.partial(gap, scale=1.0)),
    ],
)
def test_a_metric_pickles_if_its_function_does(metric):
    assert pickle.loads(pickle.dumps(metric))([1.0], [4.0]) == 3
