"""A prior in which products share strength, in a form that can be fitted product by product."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from jaxrm._core.arrays import JitInput
from jaxrm._core.problem import Problem
from jaxrm._core.pytrees import Node
from jaxrm._model.likelihood import Likelihood

SCALE_WEIGHT = 4.0  # the prior of a scale counts for as much as this many products

Weights = Float[Array, "M F"]


class ProductHierarchy(Node):
    """Each product weights F features, each a function of time times a function of its own price.

        linked mean[t, k, m] = offset[k, m] + Σ_f time[t, f] · price[k, m, f] · weights[m, f]
        weights[m, f] = Σ_a loadings[m, a, f] · shared[a, f] + scale[f] · own[m, f]

    `shared` and `own` are standard normal. The loadings hold each product's traits, so like
    products have like weights. Each scale is learnt, and its square has an inverse gamma prior.
    """

    def __init__(
        self,
        offset: Float[JitInput, "K M"],
        time: Float[JitInput, "T F"],
        price: Float[JitInput, "K M F"],
        loadings: Float[JitInput, "M A F"],
        usual_scale: Float[JitInput, " F"],
        likelihood: Likelihood,
    ) -> None:
        self.offset, self.time, self.price = offset, time, price
        self.loadings, self.usual_scale, self.likelihood = loadings, usual_scale, likelihood

    def __call__(self, problem: Problem) -> Float[Array, "T K M"]:
        products, traits, features = jnp.shape(self.loadings)
        shared = numpyro.sample("shared", dist.Normal().expand((traits, features)).to_event())
        rate = SCALE_WEIGHT / 2 * jnp.square(self.usual_scale)
        variance = numpyro.sample("variance", dist.InverseGamma(SCALE_WEIGHT / 2, rate).to_event())
        own = numpyro.sample("own", dist.Normal().expand((products, features)).to_event())
        weights = self.expected(shared) + jnp.sqrt(variance) * own
        return self.likelihood.inverse_link(self.offset + self.effect(weights))

    def expected(self, shared: Float[Array, "A F"]) -> Weights:
        return (self.loadings * shared).sum(axis=1)

    def effect(self, weights: Weights) -> Float[Array, "T K M"]:
        """What the weights add to the linked mean."""
        return jnp.einsum("tf,kmf->tkm", self.time, self.price * weights)
