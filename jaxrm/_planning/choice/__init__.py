"""Planning for customers who choose.

groups         segments that share no product, which can be planned apart
offers         the best offer at some margins
lp             the choice LP: how long to show each offer
decomposition  one dynamic programme for each resource, which gives bid prices
exact          the dynamic programme over every vector of stock
"""
