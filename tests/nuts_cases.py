"""For tests of NUTS on curved posteriors, where a rare divergence depends on rounding."""

import pytest

# It lets the warning pass only if divergences are all that it reports.
may_diverge = pytest.mark.filterwarnings(
    r"ignore:[\d,]+ of [\d,]+ NUTS transitions diverged[^;]*;[^;]*$:UserWarning"
)


def assert_few_diverged(posterior, transitions):
    """Under 1%, given the transitions of one draw."""
    assert posterior.diagnostics["divergences"] < 0.01 * transitions * len(posterior.demand)
