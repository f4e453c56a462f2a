"""The power flow of a case or a site, at the setpoints that its file gives."""

from dataclasses import replace

from gridhelm.models.flow.limits import Limits
from gridhelm.models.flow.newton import PowerFlow, QLimits
from gridhelm.models.flow.stability import Stability
from gridhelm.models.grid.elements import Grid
from gridhelm.models.grid.network import Network, compile_network
from gridhelm.models.grid.site import Site
from gridhelm.models.studies.results import FlowResult, Status, flow_result

NO_SOLUTION = "Newton's method found no state that balances these loads and setpoints"
UNSTABLE = "the state found lies on the unstable branch of the PV curve"


def network_of(subject: Grid | Site) -> Network:
    return compile_network(subject.grid if isinstance(subject, Site) else subject)


def power_flow(subject: Grid | Site, *, q_limits: bool = False) -> FlowResult:
    """Solve the exact AC/DC equations.

    With `q_limits`, a regulator lets go of its voltage at a reactive limit; the reference unit
    of a bare case never does. Limits that the state breaks are listed either way.
    """
    network = network_of(subject)
    flow = PowerFlow(network, QLimits.EXCEPT_SLACK if q_limits else QLimits.NONE)
    state = flow.solve(network.settings)
    if state is None:
        warnings = network.grid.warnings
        return FlowResult(status=Status.NOT_CONVERGED, reason=NO_SOLUTION, warnings=warnings)
    result = flow_result(state)
    return replace(
        result,
        broken_limits=tuple(map(str, Limits(network).breaches(state))),
        warnings=result.warnings + (() if Stability(network).holds(flow, state) else (UNSTABLE,)),
    )
