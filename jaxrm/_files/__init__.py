"""Reading sales files. Nothing here imports JAX, and `flags` does not import pandas either."""
