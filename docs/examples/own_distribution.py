"""A distribution of your own, with its information in closed form: Gumbel noise."""

import jax
import jax.numpy as jnp

import pcrlb_jax as pcrlb


class Gumbel(pcrlb.ClosedForm):
    """Skewed noise, as on the largest of many echoes."""

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale

    def sample(self, key):
        return self.loc + self.scale * jax.random.gumbel(key, jnp.shape(self.loc))

    def log_prob(self, value):
        z = (value - self.loc) / self.scale
        return -z - jnp.exp(-z) - jnp.log(self.scale)

    def parameters(self):
        return self.loc, self.scale

    def fisher_information(self):
        unit, skew = self.scale**-2, jnp.euler_gamma - 1
        return [[unit, skew * unit], [skew * unit, (skew**2 + jnp.pi**2 / 6) * unit]]


if __name__ == "__main__":
    model = pcrlb.general(
        lambda x, step: pcrlb.Gaussian(0.9 * x, 0.1),
        lambda x, step: Gumbel(x, 0.5 * jnp.exp(x / 4)),
        prior=pcrlb.Gaussian(0.0, 1.0),
    )
    print(pcrlb.from_simulation(model, steps=10, sequences=10_000, information="closed"))
