"""Look inside a policy for its parts."""

import functools
import types
from collections.abc import Iterator

from jaxrm._core.tracing import Trace, is_sealed
from jaxrm._inference.base import Inference
from jaxrm._model.model import Fitted
from jaxrm._model.traced import TracedProgram
from jaxrm._policies.planner import Planner
from jaxrm._policies.policy import Policy


def parts(node: object, within: tuple[int, ...] = ()) -> Iterator[object]:
    """Everything that an object holds, at any depth, but not what is inside a trace."""
    yield node
    if isinstance(node, Trace | type) or id(node) in within:
        return
    within = (*within, id(node))
    if isinstance(node, functools.partial):
        node = node.func, node.args, node.keywords
    elif isinstance(node, types.FunctionType) and str(node.__module__).startswith("optax"):
        node = [cell.cell_contents for cell in node.__closure__ or ()]  # an optimiser's settings
    elif isinstance(node, Fitted):  # its `model` may have been edited since
        programs = [each for each in parts(node.bound) if isinstance(each, TracedProgram)]
        stated = node.bound.stated, node.bound.fixed_elasticity, node.bound.likelihood
        node = node.problem, node.history, stated, programs
    elif isinstance(node, Policy | Planner | Inference) or type(node).__module__[:6] == "jaxrm.":
        is_pytree = hasattr(node, "tree_flatten")  # which leaves out what it has merely cached
        node = node.tree_flatten() if is_pytree else getattr(node, "__dict__", None) or node  # type: ignore[attr-defined]
    if isinstance(node, dict):
        node = list(node.values())
    for each in node if isinstance(node, list | tuple) else ():
        yield from parts(each, within)


def users_classes(policy: Policy) -> Iterator[Policy | Planner | Inference]:
    """The policies, planners and inference methods in it that a user has subclassed."""
    for part in parts(policy):
        if isinstance(part, Policy | Planner | Inference) and not is_sealed(type(part)):
            yield part


def may_read_the_setting(policy: Policy, *others: str) -> bool:
    """Whether a user's code is shown the run's length and stock, or overrides other methods."""
    classes = map(type, users_classes(policy))
    names = "for_setting", "prepare", *others
    return not is_sealed([getattr(kind, name, None) for kind in classes for name in names])
