"""Dynamic programming over (period, stock).

The recursions are written as gains. With S[j] = P(D >= j) and bid prices b[n] = V[n] - V[n - 1],
offering a price that earns p with n units left adds to V[n]

    Σ_{j <= n} S[j] · (p - b[n - j + 1])

since the j-th sale happens with probability S[j] and gives up the unit numbered n - j + 1. The
whole tail of demand enters through S, and nothing large is subtracted.

`bellman` holds the one step for one product. `exact` runs it on the host in float64, and `lots` in
compiled code.
"""
