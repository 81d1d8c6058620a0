"""Lower bounds and proofs, from convex relaxations."""
