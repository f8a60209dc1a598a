"""Collocation: Newton's method with the states as unknowns."""
