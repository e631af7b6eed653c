"""Simulation: one trial's loop, running many of them, and what comes out."""
