"""Static var compensators: p = 0 and b_min w <= q <= b_max w, with w = V^2 at the bus."""

from gridhelm.models.conic.parts import Rule, within
from gridhelm.models.conic.state import ConicState


def svc_limits(state: ConicState) -> list[Rule]:
    sources = state.network.sources
    svcs = sources.svcs
    w = state.w[sources.bus[svcs]]
    return [
        state.p[svcs] == 0,
        *within(state.q[svcs], sources.q_min[svcs], sources.q_max[svcs], per=w),
    ]
