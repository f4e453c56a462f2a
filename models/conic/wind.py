"""Wind farms: 0 <= p <= available and q_min <= q <= q_max. What is not taken is curtailed.

With w = V^2, the DFIG curve of `gridhelm.models.grid.dfigs` is convex as it stands:

    (share p)^2 + q^2 <= stator_max^2 w
    (share p)^2 + (q + susceptance w)^2 <= rotor_max^2 w
    q + susceptance w >= 0
"""

import cvxpy as cp
from cvxpy.atoms.affine.vstack import vstack

from gridhelm.models.conic.parts import Rule, times, within
from gridhelm.models.conic.state import ConicState


def wind_range(state: ConicState, least: cp.Expression, most: cp.Expression) -> list[Rule]:
    output = state.p[state.network.sources.farms]
    return [output >= least, output <= most]


def farm_reactive_limits(state: ConicState) -> list[Rule]:
    sources = state.network.sources
    farms = sources.farms
    return within(state.q[farms], sources.q_min[farms], sources.q_max[farms])


def dfig_curves(state: ConicState) -> list[Rule]:
    dfigs = state.network.dfigs
    if not len(farms := dfigs.source):
        return []
    w, q = state.w[state.network.sources.bus[farms]], state.q[farms]
    stator_p, rotor_q = times(dfigs.stator_share, state.p[farms]), q + times(dfigs.susceptance, w)
    circles = [
        cp.SOC(w + 1, vstack([times(2 / most, stator_p), times(2 / most, reactive), w - 1]))
        for most, reactive in ((dfigs.stator_max, q), (dfigs.rotor_max, rotor_q))
    ]
    return [*circles, rotor_q >= 0]


def curtailment(state: ConicState, available: cp.Expression) -> cp.Expression:
    """Of each farm."""
    curtailed: cp.Expression = available - state.p[state.network.sources.farms]
    return curtailed
