"""Turn what a caller passes into arrays, and refuse what is wrong with it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrm._core.arrays import Numbers, Tensor


def as_array(name: str, value: Numbers) -> Tensor:
    """A NumPy array if the numbers are known now, so that checks on them also run inside `jit`."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def float_type(*values: object) -> np.dtype:
    """float32 or float64: that of the float arrays among `values`, else JAX's default."""
    floats = [v for v in values if jnp.issubdtype(getattr(v, "dtype", int), jnp.floating)]
    return jnp.promote_types(jnp.result_type(float, *floats), jnp.float32)


def check_shapes(mean: Tensor, prices: Tensor, stock: Tensor, usage: Tensor | None) -> None:
    """Shapes are known even under `jit`, so they are always checked."""
    if usage is None:
        if mean.ndim != 2:
            raise ValueError(
                f"mean must have shape [periods, prices], not {mean.shape}; "
                "for several products, pass usage="
            )
        expected = [("prices", prices, mean.shape[1:], "one per column of mean")]
        expected += [("stock", stock, (), "one number, unless usage= is given")]
    else:
        if mean.ndim != 3:
            raise ValueError(
                f"with usage, mean must have shape [periods, offers, products], not {mean.shape}"
            )
        if usage.ndim != 2 or usage.shape[0] != mean.shape[2] or usage.size == 0:
            raise ValueError(
                f"usage must have shape [{mean.shape[2]} products, resources], not {usage.shape}"
            )
        expected = [("prices", prices, mean.shape[1:], "the offers and products of mean")]
        expected += [("stock", stock, usage.shape[1:], "one per column of usage")]
    if mean.size == 0:
        raise ValueError(f"mean must have at least one period and price; its shape is {mean.shape}")
    for name, array, shape, meaning in expected:
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape} ({meaning}), not {array.shape}")


def check_amounts(name: str, array: Tensor, dtype: np.dtype) -> None:
    """Refuse negative and non-finite numbers, unless they are traced."""
    if isinstance(array, np.ndarray):
        wrong = array[~((array >= 0) & (array.astype(float) <= float(jnp.finfo(dtype).max)))]
        if wrong.size:
            raise ValueError(f"{name} must be finite in {dtype} and not negative; found {wrong[0]}")


def check_usage(usage: Tensor | None) -> None:
    if isinstance(usage, np.ndarray) and not usage.any(axis=1).all():
        product = np.flatnonzero(~usage.any(axis=1))[0]
        raise ValueError(f"product {product} uses no resource: its row of usage is all zero")


def check_start(start: Tensor, periods: int) -> None:
    if start.shape != () or not jnp.issubdtype(start.dtype, jnp.integer):
        raise ValueError(f"start must be one integer, not {start.dtype} of shape {start.shape}")
    if isinstance(start, np.ndarray) and not 1 <= start <= periods:
        raise ValueError(f"start must be a period from 1 to {periods}, not {start}")


def check_temperature(temperature: Tensor) -> None:
    if temperature.shape != ():
        raise ValueError(f"temperature must be one number, not of shape {temperature.shape}")
    if isinstance(temperature, np.ndarray) and not 0 < temperature < np.inf:
        raise ValueError(
            f"temperature must be positive and finite, not {temperature}; None gives the exact LP"
        )
