"""What an iteration of sdHybr sends, and how long it would take on a cluster."""

import numpy as np

LATENCY, NETWORK = 2e-6, 10e9 / 32  # assumed: seconds a message; a 10 GB/s link shared by 32 ranks
SMALL_CALLS = 11  # reductions and broadcasts of a few numbers


def model(ranks: int, unknowns: float, observations: float) -> tuple[float, float]:
    """Messages and bytes per rank and iteration: two transposes, and three observation vectors."""
    messages = 2 * (ranks - 1) + (SMALL_CALLS + 2) * np.ceil(np.log2(ranks))
    return messages, 8 * (2 * unknowns / ranks + 3 * observations) * (ranks - 1) / ranks


def projection(
    ranks: int, unknowns: float, observations: float, per_unknown: float
) -> tuple[float, float]:
    """Seconds of computing and of communication per iteration, from the former per unknown."""
    messages, size = model(ranks, unknowns, observations)
    return per_unknown * unknowns / ranks, messages * LATENCY + size / NETWORK
