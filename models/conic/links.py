"""Two-terminal links. With P the power that a link takes at its from end, it delivers

    P - (loss + loss fraction * P)

and each end keeps to its own limits.
"""

import numpy as np

from gridhelm.models.conic.parts import Rule, times, within
from gridhelm.models.conic.state import ConicState


def link_rules(state: ConicState) -> list[Rule]:
    network, ends = state.network, state.network.sources.link_ends
    sources, links = network.sources, network.grid.links
    if not links:
        return []
    passed = np.array([1 - link.loss_fraction for link in links])
    fixed_loss = np.array([link.loss_mw for link in links]) / network.base_mva
    p = state.p[ends]
    return [
        p[1::2] == times(-passed, p[::2]) - fixed_loss,
        *within(p, sources.p_min[ends], sources.p_max[ends]),
        *within(state.q[ends], sources.q_min[ends], sources.q_max[ends]),
    ]
