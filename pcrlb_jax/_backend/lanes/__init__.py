"""Run a function of one particle on many, with one vector, a lane, for each entry of its arrays.

docs/speed.md says why that beats `jax.vmap` on small matrices.
"""
