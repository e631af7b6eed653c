"""Find whether Laplace's approximation of a file's posterior misleads about the price."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrm._inference import importance, reports
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.posterior import Posterior
from jaxrm._pricing.codebook import Covariates
from jaxrm._pricing.run import Run

_MOST_DRAWS, _FEWEST_DRAWS, _ROW_DRAWS = 1000, 200, 5 * 10**6  # the last is rows × draws

Cells = Float[np.ndarray, "T K"]


def misleads(
    run: Run, covariates: Covariates, centre: Cells, best_offer: Callable[[Cells], int]
) -> str | None:
    """Why it does: its draws fail their check, and weighing them changes the best offer.

    A method that the seller named is obeyed, and so is the policy of a pricer that has no file.
    """
    start, state = run.start, run.state.belief
    belief = start.policy.belief
    is_default = run.settings.inference is None and isinstance(belief.parts.method, Laplace)
    if not is_default or run.ledger.problem is not None:
        return None
    if belief.parts.doubt:
        return belief.parts.doubt
    count = int(
        np.clip(_ROW_DRAWS // 2 ** len(run.rows()).bit_length(), _FEWEST_DRAWS, _MOST_DRAWS)
    )
    weighed = importance.weigh(belief, state, count)
    if weighed.is_sound():
        return None
    draws = len(run.posterior.demand)
    corrected = Posterior(start.fitted, belief, state, draws, chosen=weighed.resampled(draws))
    before, after = (
        reports.typical(each, run.settings.ladder, covariates)[0]
        for each in (run.posterior, corrected)
    )
    link = run.posterior.likelihood
    moved = np.asarray(link.inverse_link(link.link(jnp.asarray(centre)) + after - before))
    if best_offer(moved) == best_offer(centre):
        return None
    return f"Pareto k is {weighed.pareto_k:.2f}"
