"""A particle filter of your own: each parent tries several children, and keeps one."""

import jax
import jax.numpy as jnp
from jax.nn import logsumexp

import pcrlb_jax as pcrlb


class SeveralTries(pcrlb.filters.ParticleFilter):
    """A child is chosen among the tries by its likelihood, and weighed by their mean likelihood."""

    def __init__(self, tries=8):
        self.tries = tries

    def step(self, parents, model, key):
        def extend(parent, key):
            keys = jax.random.split(key, self.tries + 1)
            tries = jax.vmap(model.transition(parent).sample)(keys[1:])
            logs = jax.vmap(model.log_likelihood)(tries)
            chosen = jax.random.categorical(keys[0], logs)
            return tries[chosen], logsumexp(logs) - jnp.log(self.tries)

        count = len(parents)
        keys = jax.random.split(key, count + 1)
        children, logs = jax.vmap(extend)(parents, keys[1:])
        weights, log_evidence = jax.nn.softmax(logs), logsumexp(logs) - jnp.log(count)
        survivors = jax.random.choice(keys[0], children, (count,), p=weights)
        return survivors, pcrlb.filters.WeightedPairs(parents, children, weights, log_evidence)


if __name__ == "__main__":
    model = pcrlb.models.ballistic(case=3)
    _, y = pcrlb.simulate(model, steps=10, sequences=40)
    print(pcrlb.from_measurements(model, y, filter=SeveralTries(), particles=500))
