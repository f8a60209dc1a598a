"""Experiments on a plant: playing forcings on it, and fitting its parameters to the response."""
