"""Ways to draw demand from a posterior. `base.Inference` is what each one implements."""
