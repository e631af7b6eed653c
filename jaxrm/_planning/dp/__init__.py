"""Dynamic programming over (period, stock).

All three recursions are written as gains. With S[j] = P(D >= j) and the next period's bid prices
b[n] = V[n] - V[n - 1], offering price p with n units left adds to V[n]

    Σ_{j <= n} S[j] · (p - b[n - j + 1])

since the j-th sale happens with probability S[j] and gives up the unit numbered n - j + 1. The
whole tail of demand enters through S, and nothing large is subtracted.
"""
