"""A problem, its traced model, and its solution."""
