"""What an iteration of sdHybr sends, and how long it would take on a cluster."""

import numpy as np

LATENCY, NETWORK = 2e-6, 10e9 / 32  # assumed: seconds a message; a 10 GB/s link shared by 32 ranks
CORRELATED, REACH = 72, 56  # steps that the prior links, and that a footprint spans
SMALL_CALLS = 11  # reductions and broadcasts of a few numbers


def model(ranks: int, unknowns: float, observations: float, steps: int) -> tuple[float, float]:
    """Messages and bytes per rank and iteration: for Q, and for three vectors of observations."""
    own = steps / ranks
    if min(steps - own, 2 * CORRELATED) <= own:
        messages, values = (
            min(ranks - 1, 2),
            2 * (ranks - 1) / ranks * CORRELATED * unknowns / steps,
        )
    else:
        messages, values = 2 * (ranks - 1), 2 * unknowns / ranks * (ranks - 1) / ranks
    # A rank's steps are felt by the observations that follow, which other ranks own.
    felt = REACH / steps * (1 - max(1 / ranks, REACH / steps / 2))
    messages += 2 * np.ceil(REACH / own) * felt * steps / REACH + SMALL_CALLS * np.ceil(
        np.log2(ranks)
    )
    return float(messages), 8 * (values + 3 * felt * observations)


def projection(
    ranks: int, unknowns: float, observations: float, per_unknown: float
) -> tuple[float, float]:
    """Seconds of computing and of communication per iteration, from the former per unknown."""
    messages, size = model(ranks, unknowns, observations, 2920)
    return per_unknown * unknowns / ranks, messages * LATENCY + size / NETWORK
