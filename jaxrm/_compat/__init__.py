"""All that leans on the internals of JAX, XLA or numpyro. Each piece has a public fallback."""
