"""An `Environment` behind Gymnasium's interface."""

from collections.abc import Callable

import gymnasium
import jax
import numpy as np
from gymnasium import spaces
from jaxtyping import PyTree

from jaxrm._core import rng
from jaxrm._core.arrays import Numbers
from jaxrm._core.problem import Problem, offer_shape

_LARGEST = float(np.finfo(np.float32).max)


class GymnasiumEnvironment(gymnasium.Env):
    """Its `info` is that of `Environment.step`, as NumPy arrays."""

    def __init__(self, reset: Callable, advance: Callable, problem: Problem) -> None:
        def step(key: jax.Array, steps: jax.Array, world: PyTree, action: jax.Array) -> tuple:
            return advance(rng.subkey(key, 0, steps), world, action)

        self._reset, self._advance, self._problem = reset, advance, problem
        self._step, self._world = jax.jit(step), None
        self._next_season: np.ndarray | None = None  # its observation, once an episode has ended
        shape, actions = offer_shape(problem), len(problem.prices) + 1
        self.action_space = (
            spaces.MultiDiscrete(np.full(shape, actions)) if shape else spaces.Discrete(actions)
        )
        size = jax.eval_shape(reset, rng.seed_key(0))[0].shape
        self.observation_space = spaces.Box(-_LARGEST, _LARGEST, size, np.float32)

    def __reduce__(self) -> tuple[type, tuple, dict[str, object]]:
        state = {name: value for name, value in vars(self).items() if name != "_step"}
        return type(self), (self._reset, self._advance, self._problem), state

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        super().reset(seed=seed)
        observation, self._next_season = self._next_season, None
        if seed is not None or observation is None:
            self._key, self._steps = rng.seed_key(int(self.np_random.integers(2**63))), 0
            first, self._world = self._reset(self._key)
            observation = np.array(first, np.float32)
        return observation, {}

    def step(self, action: Numbers) -> tuple[np.ndarray, float, bool, bool, dict[str, np.ndarray]]:
        if self._world is None or self._next_season is not None:
            raise gymnasium.error.ResetNeeded("call reset before each season")
        if not self.action_space.contains(np.asarray(action)):
            raise ValueError(f"the action {action!r} is not in {self.action_space}")
        self._steps += 1
        (following, self._world, *rest), observation = self._step(
            self._key, np.uint32(self._steps % 2**32), self._world, np.asarray(action, np.int32)
        )
        reward, terminated, _, info = jax.tree.map(np.array, rest)
        if terminated:
            # Gymnasium expects the ended season's last state here, and the next one's from reset.
            self._next_season = np.array(following, np.float32)
        return np.array(observation, np.float32), float(reward), bool(terminated), False, info
