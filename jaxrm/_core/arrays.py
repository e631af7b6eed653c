"""Names for arrays in annotations."""

from typing import Any

import jax
import numpy as np
import numpy.typing as npt

Tensor = np.ndarray | jax.Array  # NumPy on the host, and JAX once traced
Numbers = npt.ArrayLike  # as a user writes them: a number, nested lists or any array

# A NumPy array that the host puts in a field which compiled code then reads as a JAX array.
JitInput = Any
