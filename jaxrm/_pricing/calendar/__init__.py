"""From a booking export to a rate for every open date.

job         the two entry points, and the store (store, store_file, merging)
house       what the bookings say before any fit, in NumPy: nights, coverage, closures,
            room_types, usual, public_holidays, rates, arrivals
seller      a morning, in JAX: the belief (demand; on rows, covariates), then pricing, then the
            plan on the network of stays; opening puts a house in that form
policy      those mornings, day after day, in a simulated hotel
morning     one of them as a `Calendar` (result, page, pace_chart): posting under the rules,
            table, elasticity, months, backtest, and the forecast (occupancy, regression, pickup,
            by_type)
"""
