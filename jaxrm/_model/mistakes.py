"""Find the usual mistakes in a user's prior, and say on which line of their code they are."""

import contextlib
import os
import traceback
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool
from numpyro.distributions import constraints

from jaxrm._core.tracing import at_once

# Frames in these are never the user's.
_LIBRARIES = (
    *(os.path.dirname(str(each.__file__)) + os.sep for each in (jax, np, numpyro)),
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    contextlib.__file__,
)

# What JAX raises when Python needs the value of a traced number.
NEEDS_NUMBERS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class PriorError(ValueError):
    """A mistake that is already described in the user's terms."""


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost of the user's frames, as a suffix for a message."""
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    if not own:
        return ""
    source = f": {own[-1].line}" if own[-1].line else ""
    return f"\n  {own[-1].filename}, line {own[-1].lineno}{source}"


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Turn whatever a prior raises into a ValueError that ends with the user's line."""
    try:
        yield
    except Warning:  # raised only where the user has asked for that
        raise
    except Exception as error:
        line = users_line(traceback.extract_tb(error.__traceback__))
        if isinstance(error, PriorError):
            raise ValueError(f"{error}{line}") from None
        if isinstance(error, NEEDS_NUMBERS):
            cause = (
                "the prior needs the value of a latent in Python, but it runs under jax.jit; use "
                "jnp.where in place of `if`, and jax.numpy in place of numpy and math"
            )
        else:
            cause = f"the prior raised {type(error).__name__}: {str(error).strip()}"
        raise ValueError(f"{cause}{line}") from error


def valid_arguments(distribution: dist.Distribution) -> dict[str, Bool[Array, ""]]:
    """Whether each argument, of the distribution and of those inside it, meets its constraint."""
    found: dict[str, Array] = {}
    with at_once():  # so that plain numbers can be judged during a trace
        base = getattr(distribution, "base_dist", None)
        if isinstance(base, dist.Distribution):
            found |= valid_arguments(base)
        for name, constraint in distribution.arg_constraints.items():
            value = vars(distribution).get(name)
            # float32 eigenvalues misjudge a smooth kernel. Its Cholesky factor is checked instead.
            skipped = (
                constraints.is_dependent(constraint) or constraint is constraints.positive_definite
            )
            if value is not None and not skipped:
                found[name] = jnp.all(constraint(value))
        low, high = (vars(distribution).get(name) for name in ("low", "high"))
        if low is not None and high is not None:
            ordered = low <= high if distribution.support.is_discrete else low < high
            found["low and high"] = jnp.all(ordered)
    return found
