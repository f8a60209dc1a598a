"""The indirect method: Newton on the boundary value problem in x, G, λ and τ."""
