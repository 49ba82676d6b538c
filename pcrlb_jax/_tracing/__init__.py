"""Read, freeze and guard the programs that JAX traces from a user's functions."""
