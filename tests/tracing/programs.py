"""Random functions of two numbers, made of many JAX constructs that are nested in one another."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MIX = np.array([[0.8, 0.3], [-0.2, 0.7]])

# Each is a function of x and of one number, which it holds as a literal or inside an array.
# None may be nearly flat, or repeating it would hide its number from the bound.
OPERATIONS = [
    lambda x, c: jnp.sin(c * x),
    lambda x, c: np.array([[c, 0.0], [0.5, 1.0]]) @ x,
    lambda x, c: x * jnp.array([1.0, c]) + 0.1 * x[::-1] ** 2,
    lambda x, c: x.at[0].set(jnp.hypot(x[0] - 3, c * x[1])),
    lambda x, c: x.at[1].add(jnp.arctan2(c * x[0], 4 + x[1])),
    lambda x, c: c * x + 0.1 * x * jnp.arctan2(0.0 * x, -1),
    lambda x, c: c * x + 0.1 * x * jnp.copysign(1.0, x[::-1] * 0),
    lambda x, c: jnp.where(x > 0, c * x, jnp.tanh(c * x)),
    lambda x, c: jax.nn.softplus(c * x) + 0.1 * jax.nn.relu(x[::-1]),
    lambda x, c: jnp.linalg.solve(np.diag([1 + c, 2]) + 0.1 * jnp.outer(x, x), x),
    lambda x, c: jnp.cumsum(c * x) + 0.1 * jnp.sort(x),
    lambda x, c: x + jnp.interp(x, np.linspace(-40, 40, 12), c * np.linspace(-6, 7, 12) ** 3 / 9),
    lambda x, c: jnp.tanh(np.resize(MIX, (12, 2)) @ x * c)[3:5] + x,
    lambda x, c: jnp.abs(c * x[0] + 1j * (5 + x[1])) * x / 5,
    lambda x, c: x * c + jax.random.uniform(jax.random.key(1), (2,)) * x,
    lambda x, c: x * (jnp.arange(2) + c) / (1 + jnp.sum(x > 0)),
]


def _custom_jvp(f):
    wrapped = jax.custom_jvp(f)
    wrapped.defjvp(lambda x, dx: (wrapped(*x), jax.jacrev(f)(*x) @ dx[0]))
    return wrapped


def _custom_vjp(f):
    wrapped = jax.custom_vjp(f)
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, dy: jax.vjp(f, x)[1](dy))
    return wrapped


# Each pair is a construct around f, and the same function without it.
NESTINGS = [
    (jax.jit, None),
    (eqx.filter_jit, None),
    (jax.checkpoint, None),
    (_custom_jvp, None),
    (_custom_vjp, None),
    (lambda f: lambda x: jax.vmap(f)(jnp.stack([x, -x]))[0], None),
    (
        lambda f: lambda x: lax.cond(x[0] > 0, f, lambda x: -f(x), x),
        lambda f: lambda x: jnp.where(x[0] > 0, 1, -1) * f(x),
    ),
    (
        lambda f: lambda x: lax.switch(jnp.int32(x[1] > 0), [lambda x: f(x) / 2, f], x),
        lambda f: lambda x: jnp.where(x[1] > 0, 1, 0.5) * f(x),
    ),
    (
        lambda f: lambda x: lax.scan(lambda x, _: (f(x), None), x, length=2)[0],
        lambda f: lambda x: f(f(x)),
    ),
]
NUMBERS = 4
SEEDS = range(len(OPERATIONS) // NUMBERS)
_ORDER = np.random.default_rng(0)
_OPERATIONS = _ORDER.permutation(len(OPERATIONS)).reshape(-1, NUMBERS)
_NESTINGS = np.resize(_ORDER.permutation(len(NESTINGS)), (len(SEEDS), NUMBERS + 1))


def _holding(operation, number):
    return lambda x: OPERATIONS[operation](x, number)


def functions(seed, numbers, nested=True):
    """Return f and h, which hold these `NUMBERS`. Without `nested`, they are plain arithmetic.

    The first `SEEDS` use every operation and every nesting between them. Any other draws its own.
    """
    rng = np.random.default_rng(seed)
    operations, nestings = rng.choice(len(OPERATIONS), NUMBERS), rng.choice(len(NESTINGS), 5)
    if seed in SEEDS:
        operations, nestings = _OPERATIONS[seed], _NESTINGS[seed]
    parts = list(map(_holding, operations, numbers))
    turns = itertools.cycle(nestings)

    def nest(f):
        construct, plain = NESTINGS[next(turns)]
        return construct(f) if nested else (plain or (lambda f: f))(f)

    def chain(inner, outer):
        return lambda x: outer(inner(x))

    f = nest(nest(chain(nest(parts[0]), parts[1])))
    h = chain(nest(nest(parts[2])), parts[3])  # its last operation is unrolled
    return lambda x, step=None: f(x), lambda x, step=None: h(x)
