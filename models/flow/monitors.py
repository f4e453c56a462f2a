"""What a site's voltage, flow and power meters read in a state of its network."""

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.site import Quantity
from gridhelm.models.grid.site_model import SiteModel


class Monitors:
    """Readings are in the order of `Site.monitors`, and NaN for equipment that is dead."""

    def __init__(self, model: SiteModel) -> None:
        network = model.network
        subjects = [
            *((Quantity.BUS_VOLTAGE, str(bus)) for bus in network.buses.index),
            *((Quantity.POWER, name) for name in network.sources.index),
            *((Quantity.BRANCH_FLOW, branch.name) for branch in network.grid.branches),
        ]
        place = {subject: k for k, subject in enumerate(subjects)}
        places = [place.get((p.quantity, p.subject), len(subjects)) for p in model.site.monitors]
        self._places = np.array(places, dtype=np.intp)

    def read(self, state: FlowState) -> Floats:
        base_mva, flow = state.network.base_mva, np.abs(state.branch_power).max(axis=0)
        return np.concatenate([state.vm, state.p * base_mva, flow * base_mva, [np.nan]])[
            self._places
        ]
