"""Policies: the protocol, the planners, one Thompson engine, and its named recipes."""
