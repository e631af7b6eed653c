"""Look inside a policy for its parts."""

import functools
from collections.abc import Iterator

from jaxrm._core.tracing import is_sealed
from jaxrm._inference.base import Inference
from jaxrm._policies.planner import Planner
from jaxrm._policies.policy import Policy


def parts(node: object) -> Iterator[object]:
    """Everything that an object holds, at any depth."""
    yield node
    if isinstance(node, functools.partial):
        node = node.args, node.keywords
    elif isinstance(node, Policy | Planner | Inference) or type(node).__module__[:6] == "jaxrm.":
        node = getattr(node, "__dict__", node)
    if isinstance(node, dict):
        node = list(node.values())
    for each in node if isinstance(node, list | tuple) else ():
        yield from parts(each)


def users_classes(policy: Policy) -> Iterator[Policy | Planner | Inference]:
    """The policies, planners and inference methods in it that a user has subclassed."""
    for part in parts(policy):
        if isinstance(part, Policy | Planner | Inference) and not is_sealed(type(part)):
            yield part
