"""Find whether Laplace's approximation of a file's posterior misleads about the price."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrm._inference import importance, reports
from jaxrm._inference.laplace import Laplace
from jaxrm._inference.posterior import Posterior
from jaxrm._pricing.codebook import Covariates
from jaxrm._pricing.run import Run

_MOST_DRAWS, _FEWEST_DRAWS, _ROW_DRAWS = 1000, 200, 5 * 10**6  # the last is rows × draws
_ENOUGH_SALES = 40  # in each period, from rows that did not sell out

MeanDemand = Float[np.ndarray, "T K"]

_checked = WeakKeyDictionary[Posterior, tuple[float, Posterior | None]]()


def misleads(
    run: Run, covariates: Covariates, centre: MeanDemand, best_offer: Callable[[MeanDemand], int]
) -> str | None:
    """Why it does: its draws fail their check, and weighing them changes the best offer.

    A method that the seller named is obeyed, and so is the policy of a pricer that has no file.
    """
    belief = run.start.policy.belief
    is_default = run.settings.inference is None and isinstance(belief.parts.method, Laplace)
    if not is_default or run.ledger.problem is not None:
        return None
    if belief.parts.doubt:
        return belief.parts.doubt
    if run.codebook.model.is_default and _is_well_observed(run):
        return None
    if (posterior := run.posterior) not in _checked:
        _checked[posterior] = _corrected(run)
    pareto_k, corrected = _checked[posterior]
    if corrected is None:
        return None
    before, after = (
        reports.typical(each, run.settings.ladder, covariates)[0]
        for each in (run.posterior, corrected)
    )
    link = run.posterior.likelihood
    moved = np.asarray(link.inverse_link(link.link(jnp.asarray(centre)) + after - before))
    if best_offer(moved) == best_offer(centre):
        return None
    return f"Pareto k is {pareto_k:.2f}"


def _corrected(run: Run) -> tuple[float, Posterior | None]:
    """Pareto's k and, if the check fails, the posterior by those weights."""
    belief, state = run.start.policy.belief, run.state.belief
    count = np.clip(_ROW_DRAWS // 2 ** len(run.rows()).bit_length(), _FEWEST_DRAWS, _MOST_DRAWS)
    weighed, draws = importance.weigh(belief, state, int(count)), len(run.posterior.demand)
    if weighed.is_sound():
        return weighed.pareto_k, None
    chosen = weighed.resampled(draws)
    return weighed.pareto_k, Posterior(run.start.fitted, belief, state, draws, chosen=chosen)


def _is_well_observed(run: Run) -> bool:
    """The default prior is linear, so only sell-outs and small counts can skew its posterior."""
    rows = run.rows()
    sold = (rows["sales"] * ~rows["sold_out"]).groupby(rows["period"]).sum()
    return len(sold) == run.ledger.periods and sold.min() >= _ENOUGH_SALES
