"""How large an error in ln L a call may have, given how far below the peak it lies."""

import math
from dataclasses import dataclass

#: The posterior is taken to reach this far below the peak in ln L. Beyond it, the error allowed
#: grows in proportion to the drop: 1% of it for the default `max_error`.
POSTERIOR_DEPTH = 10.0


def allowed_error(drop: float, max_error: float) -> float:
    return max_error * max(drop / POSTERIOR_DEPTH, 1.0)


def allowed_norm(drop: float, max_error: float) -> float:
    """The norm that the waveform's error may have, `drop` below the peak.

    The error in ln L is its product with the noise, of which we allow three sigma, and with the
    signal that the template misses, of norm sqrt(2 drop), which it never lines up with fully.
    """
    if drop <= 0:
        return max_error / 3
    return allowed_error(drop, max_error) / (3 + math.sqrt(drop / 2))


@dataclass(frozen=True)
class Budget:
    """The user's `max_error`, and the highest ln L known, from which drops are measured."""

    max_error: float | None
    peak: float

    def allows(self, value: float, squared_norm: float) -> bool:
        """Whether a waveform with this ln L may have an error of this squared norm."""
        if self.max_error is None:
            return squared_norm < math.inf
        return squared_norm <= allowed_norm(self.peak - value, self.max_error) ** 2

    def times(self, factor: float) -> "Budget":
        return Budget(self.max_error and factor * self.max_error, self.peak)

    @property
    def anywhere(self) -> float:
        """The squared norm that is allowed at every drop."""
        return allowed_norm(POSTERIOR_DEPTH, self.max_error or 0.0) ** 2
