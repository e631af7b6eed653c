"""Demand models: a prior program, a likelihood, and the statistics that a history reduces to."""
