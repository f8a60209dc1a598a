"""What `Direct` and `Penalty` share: the unknowns, the path that they drive, and how near the optimum that is."""
