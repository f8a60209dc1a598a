"""Resonance spectroscopy: playing a designed forcing on a plant, and reading parameters from the response."""
