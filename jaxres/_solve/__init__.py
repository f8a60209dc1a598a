"""What all methods share: the choice between them, starts, meshes, the search for τ, and derivatives."""
