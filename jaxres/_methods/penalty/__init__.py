"""The penalty method: an augmented Lagrangian, minimised by optax through `diffrax.diffeqsolve`."""
