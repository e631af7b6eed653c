"""Names for arrays in annotations."""

import jax
import numpy as np
import numpy.typing as npt

Tensor = np.ndarray | jax.Array  # NumPy on the host, and JAX once traced
Numbers = npt.ArrayLike  # as a user writes them: a number, nested lists or any array
