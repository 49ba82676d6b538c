"""How much work a search for the achievable error may do."""

from pcrlb_jax._checks.problems import Problem

USUAL = 1e10
_MATRICES = 100  # particles that take about as long as one Kalman filter


class Budget:
    """Its unit is one component of one particle in one step, so that a search repeats exactly."""

    def __init__(self, total: float, problem: Problem) -> None:
        self.total, self.spent, self._states = total, 0.0, problem.length * problem.model.n

    def cost(self, records: int, particles: int = 0) -> float:
        """Return the work of one run. Without particles, it is a Kalman filter's or the like."""
        return float(records * self._states * (particles or _MATRICES))

    def spend(self, records: int, particles: int = 0) -> None:
        """Count one run."""
        self.spent += self.cost(records, particles)

    def allows(self, records: int, particles: int, gap: float = 1.0) -> bool:
        """Return whether a trial is worth its cost, where it could gain at most this share.

        Trials leave half of the budget for the figures that are reported.
        """
        return self.cost(records, particles) <= min(gap * self.total, self.total / 2 - self.spent)
