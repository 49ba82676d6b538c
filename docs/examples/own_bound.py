"""A bound of your own, for a scalar state: Bobrovsky and Zakai's, where it beats Cramér-Rao.

Let L be the density of a path with x_k shifted by h, over that of the path itself. Any estimator's
error e has E[e (L − 1)] = h. So by the Cauchy-Schwarz inequality, E[e²] ≥ h² / E[(L − 1)²].
"""

import jax.numpy as jnp

import pcrlb_jax as pcrlb


class BobrovskyZakai(pcrlb.CustomBound):
    """It takes a finite shift in place of a derivative, and so sees an ambiguous measurement."""

    def __init__(self, shift):
        self.shift = shift

    def expectation(self, model, previous, state):
        def log_density(x):
            return model.transition(previous).log_prob(x) + model.log_likelihood(x)

        return jnp.expm1(log_density(state + self.shift) - log_density(state)) ** 2

    def finish(self, means, terms, prior):
        usual = pcrlb.covariance_recursion(prior, terms)
        return usual.at[1:, 0, 0].max(self.shift**2 / means)  # both hold, so the larger does


def phase_model():
    """The measurement repeats whenever the state moves by a half."""
    move, sense = lambda x, step: 0.5 * x, lambda x, step: jnp.sin(4 * jnp.pi * x)
    return pcrlb.additive(move, sense, Q=1.0, R=0.1, prior=pcrlb.Gaussian(0.0, 1.0))


if __name__ == "__main__":
    print(pcrlb.from_simulation(phase_model(), steps=5, sequences=50_000))
    print(pcrlb.from_simulation(phase_model(), steps=5, rtol=0.005, bound=BobrovskyZakai(0.5)))
