"""Ready-made markets, markets drawn at random, and markets whose seasons differ or that react."""

from jaxrm._core.market import RandomMarket
from jaxrm._core.reactive import ReactiveMarket
from jaxrm._core.seasonal import Season, SeasonalMarket
from jaxrm.markets._duopoly import duopoly
from jaxrm.markets._hotel import Hotel
from jaxrm.markets._named import NAMES, named
from jaxrm.markets._networks import synthetic_airline, synthetic_hotel
from jaxrm.markets._networks_file import hub_and_spoke
from jaxrm.markets._random import from_prior, hard_instance

__all__ = [
    "NAMES",
    "Hotel",
    "RandomMarket",
    "ReactiveMarket",
    "Season",
    "SeasonalMarket",
    "duopoly",
    "from_prior",
    "hard_instance",
    "hub_and_spoke",
    "named",
    "synthetic_airline",
    "synthetic_hotel",
]
