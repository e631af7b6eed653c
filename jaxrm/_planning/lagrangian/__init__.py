"""The Lagrangian relaxation of a network by resource (Topaloglu, 2009).

Each resource is paid a share α of the fare of every product that uses it, and decides alone. With
at most one request a step, of chance λ:

    v[t, n] = v[t + 1, n] + Σ λ · max(0, α - (v[t + 1, n] - v[t + 1, n - 1]))

If each fare's shares add up to it, the resources' values add up to an upper bound on the optimum.
The bound is convex in the shares, and the differences of v at its least are the bid prices.

    classes        a ladder of prices becomes fare classes, so the recursion sees one fare a product
    incidence      which products use which resources, as padded tables
    steps          periods merged or split into the recursion's steps
    recursion      the values of all resources at once, and their gradient in the shares
    cancellations  units that come back, and the cost of overbooking
    relaxation     the search for the shares
    bound          the form of the recursion that stays a bound with several arrivals a period
    network        a `Problem` in the form that these take
    solve          `solve_network`
"""
