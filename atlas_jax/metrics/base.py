"""What every metric has."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from atlas_jax._common.trees import Form, is_tree


class Metric(eqx.Module):
    """A distance between two states: `metric(a, b)`."""

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Float[Array, ""]:
        if is_tree(a):
            form = Form.of_state(a)
            return self._flattened(form)(form.flat(a), form.flat(b))
        return self.base.distance(self.features(jnp.asarray(a)), self.features(jnp.asarray(b)))

    def features(self, y: Array) -> Array:
        """What the distance looks at in one state."""
        return y

    @property
    def base(self) -> "Metric":
        """The metric that compares features."""
        return self

    @abc.abstractmethod
    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        """The distance between the features of two states."""

    def _flattened(self, form: Form) -> "Metric":
        """The same on flat states."""
        return _OfTrees(self, form)


class _OfTrees(Metric):
    """A metric of the user's own class, whose features may be pytrees too."""

    metric: Metric
    form: Form = eqx.field(static=True)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        a, b = (self.metric.features(self.form.tree(y)) for y in (a, b))
        return self.metric.base.distance(a, b)

    def _flattened(self, form: Form) -> Metric:
        return self


def as_float(y: Array) -> Array:
    return y if jnp.issubdtype(y.dtype, jnp.floating) else y.astype(float)
