"""Independent distributions, side by side in one vector."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from pcrlb_jax._backend import Factor, diagonal_factor
from pcrlb_jax._util import arrays
from pcrlb_jax.distributions.base import (
    Analytic,
    Distribution,
    Fisher,
    Mask,
    Parametric,
    Value,
    key_of,
)
from pcrlb_jax.distributions.gaussian import AffineGaussian, Gaussian
from pcrlb_jax.distributions.transformed import Degenerate


def jointly(parts: Sequence[Distribution]) -> Distribution:
    """Return the distribution of a state made of these parts. Gaussians make a Gaussian.

    They stay apart if one traced covariance would hide their infinite variances.
    """
    hidden = any(getattr(part, "_infinite", ()) for part in parts) and arrays.is_traced(parts)
    if not hidden and all(isinstance(part, Gaussian | Point) for part in parts):
        moments: Any = [(part.mean, part.cov) for part in parts]  # pyright: ignore
        xp = jnp if arrays.is_traced(moments) else np
        covs = side_by_side([(len(mean), cov) for mean, cov in moments])
        means: Any = xp.concatenate([mean for mean, _ in moments])
        if isinstance(parts[0], AffineGaussian) and isinstance(parts[-1], Point):
            return AffineGaussian(means, jnp.asarray(covs), parts[0].gain)
        return Gaussian(means, covs)
    closed = tuple(part for part in parts if isinstance(part, Parametric))
    return ClosedJoint(closed) if len(closed) == len(parts) else Joint(tuple(parts))


def side_by_side(blocks: Sequence[tuple[int, Any]]) -> arrays.Numbers:
    """Return the covariance of blocks of these sizes and covariances: as variances, if all are."""
    xp = jnp if arrays.is_traced(blocks) else np
    covs = [cov if np.ndim(cov) == 2 else xp.broadcast_to(cov, (size,)) for size, cov in blocks]
    if all(cov.ndim == 1 for cov in covs):
        return xp.concatenate(covs)
    ends = np.cumsum([0, *map(len, covs)])
    rows = (
        xp.pad(cov if cov.ndim == 2 else xp.diag(cov), ((0, 0), (start, ends[-1] - end)))
        for cov, start, end in zip(covs, ends, ends[1:], strict=False)
    )
    return xp.vstack(list(rows))


class Point(Analytic):
    """A value without noise. It adds nothing to a density."""

    mean: Value

    @property
    def cov(self) -> float:
        return 0.0

    def sample(self, key: PRNGKeyArray) -> Value:
        return self.mean

    @property
    def _size(self) -> int:
        return len(self.mean)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        return (self.mean,)

    @property
    def _variances(self) -> Value:
        return jnp.zeros(self._size)

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        return jnp.zeros(())

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        n = jacobians[0].shape[1]
        return Fisher(jacobians[0], diagonal_factor(self._variances), jnp.zeros((n, n)))


class Joint(Distribution):
    """Independent parts of a state, which is never partly missing."""

    parts: tuple[Distribution, ...]

    def sample(self, key: PRNGKeyArray) -> Value:
        return self._draw(jax.random.bits(key, (2,), jnp.uint32))

    @property
    def _size(self) -> int:
        return sum(part._size for part in self.parts)

    @property
    def _starts(self) -> list[tuple[int, Distribution]]:
        """Each part, with the index of its first component."""
        ends = np.cumsum([part._size for part in self.parts]).tolist()
        return list(zip([0, *ends], self.parts, strict=False))

    def _with_words(self, randomness: Array) -> Iterator[tuple[Distribution, Array]]:
        keys = jax.random.split(key_of(randomness), len(self.parts))
        return zip(self.parts, jax.random.key_data(keys), strict=True)

    def _pieces(self, rows: Array) -> list[Array]:
        return jnp.split(rows, np.cumsum([part._size for part in self.parts])[:-1])

    def _draw(self, randomness: Array) -> Value:
        return jnp.concatenate([part._draw(words) for part, words in self._with_words(randomness)])

    def _log_density(self, value: Value, measured: Mask) -> Float[Array, ""]:
        each = zip(self.parts, self._pieces(value), strict=True)
        return sum((part._log_density(piece, None) for part, piece in each), jnp.zeros(()))

    def _log_density_near(self, value: Value, measured: Mask, randomness: Array) -> Array:
        each = zip(self._with_words(randomness), self._pieces(value), strict=True)
        logs = (part._log_density_near(piece, None, words) for (part, words), piece in each)
        return sum(logs, jnp.zeros(()))

    def _log_odds(self, randomness: Array, measured: Mask) -> Float[Array, ""]:
        logs = (part._log_odds(words, None) for part, words in self._with_words(randomness))
        return sum(logs, jnp.zeros(()))

    @property
    def _odds(self) -> list[Array]:
        return [odds for part in self.parts for odds in part._odds]

    def _frozen(self) -> Distribution:
        return type(self)(tuple(part._frozen() for part in self.parts))

    def _on_circle(self, angles: tuple[int, ...]) -> Distribution:
        """Only the first part, which is the state as it was written, has angles."""
        return type(self)((self.parts[0]._on_circle(angles), *self.parts[1:]))

    def _ingredients(self, randomness: Array) -> Any:
        return [part._ingredients(randomness) for part in self.parts]

    @property
    def _centre(self) -> Value:
        return jnp.concatenate([part._centre for part in self.parts])

    def _mean(self, draws: int) -> Value:
        return jnp.concatenate([part._mean(draws) for part in self.parts])

    @property
    def _has_density(self) -> bool:
        return all(part._has_density for part in self.parts)

    def _covariance(self, draws: int) -> Array:
        blocks = [(part._size, part._covariance(draws)) for part in self.parts]
        return jnp.asarray(side_by_side(blocks))


class ClosedJoint(Joint, Parametric):
    """A `Joint` whose parts all have a closed form."""

    parts: tuple[Parametric, ...]  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def _is_users_closed_form(self) -> bool:
        return any(part._is_users_closed_form for part in self.parts)

    @property
    def _parameters(self) -> tuple[Array, ...]:
        location = jnp.concatenate([part._parameters[0] for part in self.parts])
        return location, *(each for part in self.parts for each in part._parameters[1:])

    def _fisher(self, jacobians: tuple[Array, ...], measured: Mask) -> Fisher:
        location, others = jacobians[0], iter(jacobians[1:])
        found = [
            part._fisher((rows, *(next(others) for _ in part._parameters[1:])), None)
            for part, rows in zip(self.parts, self._pieces(location), strict=True)
        ]
        *matrices, valid = zip(*(each.noise for each in found), strict=True)
        noise = Factor._make([*(block_diag(*each) for each in matrices), jnp.array(valid).all()])
        location = jnp.vstack([each.jacobian for each in found])
        return Fisher(location, noise, jnp.stack([each.shape for each in found]).sum(axis=0))


def noisy_part(law: Distribution) -> Distribution:
    """Return the distribution without any `Point` that follows it; if degenerate, its noise."""
    law = law.parts[0] if isinstance(law, Joint) and isinstance(law.parts[-1], Point) else law
    return law.noise if isinstance(law, Degenerate) else law
