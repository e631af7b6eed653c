"""The protocol that simulation and live pricing both call."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, Generic, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from jaxrm._core import checks, pytrees, rng
from jaxrm._core.environment import Environment
from jaxrm._core.frozen import Frozen, freeze, key_type
from jaxrm._core.market import Market
from jaxrm._core.problem import (
    Observation,
    Problem,
    Setting,
    offer_shape,
    updated,
    with_true_demand,
)
from jaxrm._core.pytrees import Node
from jaxrm._core.samplers import AnyMarket
from jaxrm._core.setting import setting_of
from jaxrm._core.tracing import afresh, is_sealed
from jaxrm._inference.belief import Belief
from jaxrm._model.mistakes import NEEDS_NUMBERS

State = TypeVar("State")
MAX_SEASONS = 10**6


class Policy(Node, Generic[State]):
    """Subclass this to write a policy. Only `act` is required.

    Write `init`, `start_season`, `act` and `observe` for one trial, as pure JAX code: they are
    compiled and vmapped. All that changes lives in the state, a pytree of arrays whose shapes and
    types stay the same. The other methods run on the host, and by default pass themselves on to any
    policy or `Belief` that this one holds in an attribute.

    Attributes:
        uses_run_length: Set it if what the policy does depends on `Setting.seasons`. A checkpoint
            then runs it again when the seasons change, and does not go on from where it stopped.
        reads_true_demand: Set by oracles. Other policies get a problem without the truth.

    Example:
        >>> import jax.numpy as jnp
        >>> class AnyPrice(Policy):
        ...     def act(self, problem, state, period, stock, key):
        ...         offers = len(problem.prices)
        ...         return state, jnp.full(offers, 1 / offers)
    """

    uses_run_length = False
    reads_true_demand = False

    def init(self, problem: Problem, key: PRNGKeyArray) -> State:
        """The state before the first season."""
        return cast(State, ())

    def start_season(self, problem: Problem, state: State, key: PRNGKeyArray) -> State:
        """The state as a season opens."""
        return state

    def act(
        self,
        problem: Problem,
        state: State,
        period: Int[Array, ""],
        stock: Int[Array, "*R"],
        key: PRNGKeyArray,
    ) -> tuple[State, Float[Array, "*M K"]]:
        """The state, and the probability of each offer in a period from 1 to T.

        What the probabilities lack of 1 is the probability of closing. With own ladders they are
        [M, K]. `stock` is what may still be sold.
        """
        raise NotImplementedError(f"{type(self).__name__} must define act")

    def observe(self, problem: Problem, state: State, seen: Observation) -> State:
        """The state after a period. If the period was closed, `seen.offer` is -1."""
        return state

    def metrics(self, problem: Problem, state: State) -> Mapping[str, ArrayLike]:
        """Single numbers by name, to record as each season ends. See `Result.metrics`."""
        return {}

    def prepare(
        self,
        problem: Problem,
        *,
        seasons: int,
        censored: bool = False,
        market: AnyMarket | None = None,
    ) -> "Policy":
        """A copy that can be driven by hand, with or without `jit`, `vmap` and `scan`.

        It calls `for_setting` and `for_market`, as `simulate` does. Later edits to your code do not
        reach the copy.

        Args:
            problem: Where seasons differ, pass `market` too. An environment's `world.problem` also
                serves, if no later season has more stock.
            seasons: The most seasons that it will play, which sizes its state.
            censored: Whether it will see only sales.
            market: Needed by an oracle. A learner takes only the kind of market from it, and the
                range of its covariates and stock.
        """
        checks.instance("problem", problem, Problem, "a jaxrm.Problem")
        checks.instance("market", market, AnyMarket | None, "a jaxrm.Market")
        if checks.is_traced(problem):
            raise ValueError("prepare runs on the host: call it outside jit, vmap and scan")
        if market is not None and market.problem.shape != problem.shape:
            raise ValueError(f"the market is of {market.problem}, which does not match {problem}")
        seasons = checks.whole_number("seasons", seasons, most=MAX_SEASONS)
        on_host = jax.tree.map(np.asarray, problem)
        on_host = updated(on_host, prices=on_host.prices.astype(float))
        market = market and market.frozen()
        setting = setting_of(on_host, market, seasons, checks.flag("censored", censored))
        policy = self.for_setting(setting)
        if isinstance(market, Market):
            policy = policy.for_market(market)
        if is_sealed(pytrees.split(policy)[0]):
            return policy
        try:
            return FrozenPolicy(
                policy, on_host if market is None else opening_problem(Environment(market))
            )
        except NEEDS_NUMBERS:  # plain Python, which can still be driven by hand
            return policy

    def for_setting(self, setting: Setting) -> "Policy":
        """A copy that has been checked against a run, and is ready to compile."""
        return _with_parts(self, Belief | Policy, lambda part: part.for_setting(setting))

    def for_market(self, market: Market) -> "Policy":
        """A copy that is told the true market, after `for_setting`. No-op except for oracles."""
        return _with_parts(self, Policy, lambda part: part.for_market(market))

    def as_oracle(self) -> "Policy | None":
        """The same planning with demand known, if the policy has a planner."""
        return None

    def __repr__(self: Self) -> str:
        return f"{type(self).__name__}()"


def declares(policy: Policy, attribute: str) -> bool:
    """Whether the policy sets a flag, or any policy inside it does."""
    inner = pytrees.find(vars(policy), Policy)
    return getattr(policy, attribute) or any(declares(each, attribute) for each in inner)


def shown_to(policy: Policy, problem: Problem) -> Problem:
    """A season's problem, without its true demand unless the policy is an oracle."""
    return problem if declares(policy, "reads_true_demand") else with_true_demand(problem, None)


def opening_problem(env: Environment) -> Problem:
    """The shapes and types of a season's problem."""
    return jax.eval_shape(lambda key: env.reset(key)[1].problem, key_type())


class FrozenPolicy(Policy):
    """A prepared policy that holds a user's code, with its methods traced as they stood.

    Its other attributes are those of its `source`.
    """

    def __init__(self, source: Policy, problem: Problem) -> None:
        skeleton, arrays = pytrees.split(source)
        self.arrays, self.reads_true_demand = arrays, declares(source, "reads_true_demand")
        problem, key, whole = shown_to(source, problem), key_type(), np.zeros((), int)
        counts = np.zeros(problem.prices.shape[1:], int)
        seen = Observation(whole, np.zeros(offer_shape(problem), int), counts, counts > 0)  # type: ignore[arg-type]
        others = {"start_season": (key,), "act": (whole, problem.stock, key), "observe": (seen,)}
        with afresh():
            state = _state_types(skeleton, arrays, problem, key, others)  # type: ignore[arg-type]
            examples: dict[str, tuple] = {"init": (key,), "metrics": (state,)}
            examples |= {name: (state, *rest) for name, rest in others.items()}
            self.methods: dict[str, Frozen] = {
                name: freeze(functools.partial(_call, skeleton, name, state), arrays, problem, *x)
                for name, x in examples.items()
            }

    @property
    def source(self) -> Policy:
        skeleton = self.methods["act"].trace.function.args[0]  # type: ignore[attr-defined]
        return skeleton.fill(self.arrays)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "methods" not in vars(self):
            raise AttributeError(name)
        return getattr(self.source, name)

    def __repr__(self) -> str:
        return repr(self.source)

    def replace(self, **attributes: object) -> Self:
        return self.with_source(self.source.replace(**attributes))

    def with_source(self, source: Policy) -> Self:
        """The same code, with the arrays of a like policy."""
        skeleton, arrays = pytrees.split(source)
        if skeleton != pytrees.split(self.source)[0]:
            raise ValueError(
                f"once {source} is prepared, only the arrays in its attributes can change; keep "
                "numbers that vary as NumPy values"
            )
        return super().replace(arrays=arrays)

    def for_setting(self, setting: Setting) -> Policy:
        raise ValueError("this policy is already prepared; pass the one that it was made from")

    def for_market(self, market: Market) -> Policy:
        return self.with_source(self.source.for_market(market))

    def init(self, problem: Problem, key: PRNGKeyArray) -> PyTree[Array]:
        return self._replay("init", problem, rng.as_threefry(key))

    def start_season(self, problem: Problem, state: PyTree, key: PRNGKeyArray) -> PyTree[Array]:
        return self._replay("start_season", problem, state, rng.as_threefry(key))

    def act(
        self, problem: Problem, state: PyTree, period: Array, stock: Array, key: PRNGKeyArray
    ) -> tuple[PyTree[Array], Float[Array, "*M K"]]:
        return self._replay("act", problem, state, period, stock, rng.as_threefry(key))

    def observe(self, problem: Problem, state: PyTree, seen: Observation) -> PyTree[Array]:
        return self._replay("observe", problem, state, seen)

    def metrics(self, problem: Problem, state: PyTree) -> Mapping[str, ArrayLike]:
        return self._replay("metrics", problem, state)

    def _replay(self, name: str, problem: Problem, *others: PyTree) -> Any:
        others = jax.tree.map(lambda x: np.asarray(x) if np.isscalar(x) else x, others)
        return self.methods[name](self.arrays, shown_to(self, problem), *others)


def _state_types(
    skeleton: pytrees.Skeleton,
    arrays: list[Array],
    problem: Problem,
    key: PRNGKeyArray,
    others: dict[str, tuple],
) -> PyTree[jax.ShapeDtypeStruct]:
    """A Python 0 in a user's state may become a float; only a period's trace can tell."""

    def settled(arrays: list[Array], problem: Problem, key: PRNGKeyArray, others: dict) -> PyTree:
        policy = skeleton.fill(arrays)
        first = state = jax.tree.map(jnp.asarray, policy.init(problem, key))
        if any(
            x.weak_type and x.dtype.kind == "i" for x in map(jax.typeof, jax.tree.leaves(first))
        ):
            state = policy.start_season(problem, state, *others["start_season"])
            state = policy.act(problem, state, *others["act"])[0]
            state = policy.observe(problem, state, *others["observe"])
        return _in_types(first, jax.tree.map(jnp.asarray, state))

    found = jax.eval_shape(settled, arrays, problem, key, others)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), found)


def _call(
    skeleton: pytrees.Skeleton, name: str, like: PyTree, arrays: list[Array], *arguments: PyTree
) -> PyTree[Array]:
    result = getattr(skeleton.fill(arrays), name)(*arguments)
    if name == "act":
        state, chances = result
        return _in_types(state, like), jnp.asarray(chances)
    return result if name == "metrics" else _in_types(result, like)


def _in_types(state: PyTree, like: PyTree) -> PyTree[Array]:
    """As arrays, in which Python's numbers take the types of another state's."""
    state = jax.tree.map(jnp.asarray, state)
    if jax.tree.structure(state) != jax.tree.structure(like):  # type: ignore[operator]
        return state
    return jax.tree.map(
        lambda x, y: x.astype(y.dtype) if jax.typeof(x).weak_type else x, state, like
    )


def _with_parts(policy: Policy, kind: object, change: Callable[..., object]) -> Policy:
    def is_part(node: object) -> bool:
        return isinstance(node, kind)  # type: ignore[arg-type]

    changed = copy.copy(policy)
    vars(changed).update(
        jax.tree.map(lambda x: change(x) if is_part(x) else x, vars(policy), is_leaf=is_part)
    )
    return changed
