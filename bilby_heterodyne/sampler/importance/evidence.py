"""Which rounds the evidence is taken from, and whether they are enough."""

from collections.abc import Sequence

from .state import Round, joined
from .weights import effective_size

#: The evidence needs this many points, and this many effective ones: an error of 0.07 at most.
EVIDENCE_POINTS, EVIDENCE_EFFECTIVE = 3000, 200


def evidence_progress(rounds: Sequence[Round]) -> float:
    """At least 1 if these rounds are enough."""
    effective = effective_size(joined(rounds, "log_weights"))
    return min(effective / EVIDENCE_EFFECTIVE, sum(each.size for each in rounds) / EVIDENCE_POINTS)


def evidence_rounds(kept: Sequence[Round]) -> Sequence[Round]:
    """All of them, unless they are too few effective points and the later ones alone are enough.

    A point in a hole of one proposal can outweigh all the others, and only a run many times as
    long would dilute it. Later proposals are fitted to that point too, so they count its region at
    its true worth.
    """
    choices = (kept[first:] for first in range(len(kept)))
    return next((rounds for rounds in choices if evidence_progress(rounds) >= 1), kept)
