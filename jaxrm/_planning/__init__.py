"""Solvers that plan prices from known demand: LP, DP and Lagrangian relaxation."""
