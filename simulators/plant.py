"""The simulated grid, without I/O or a clock: devices that follow setpoints, and its own judge."""

import numpy as np

from gridhelm.lookup.rows import solve_row
from gridhelm.models.arrays import Floats
from gridhelm.models.flow.security import SecurityCheck, Tolerance, Verdict
from gridhelm.models.flow.state import FlowState
from gridhelm.models.grid.network import Settings
from gridhelm.models.grid.site import Quantity, Site
from gridhelm.models.grid.site_model import SiteModel
from gridhelm.simulators.results import Control, StepResult, Summary
from gridhelm.simulators.steps import Step

ROUNDING_PU = 2e-6  # just over the controller's own allowance for the solver's rounding
NOISE_SIGMAS = 3.0
VOLTAGE_PER_LOAD_PU = 0.2  # the whole load moves no voltage further than across its band
MARGIN_SEARCHED, MARGIN_WITHIN = 1.2, 0.01
_INSTANT_PER_S = 1e12


class Plant:
    """It starts at the site's own values. `noise` is that of the meters that report on it.

    `commanded` is what the devices were told, and `reached` is how far they have come.
    """

    def __init__(self, site: Site, noise: float = 0.0) -> None:
        self.site = site
        self.model = model = SiteModel(site)
        self.commanded = self.reached = model.rounded(model.setpoints(model.network.settings))
        self.inputs = model.nominal_inputs
        tolerance = noise_tolerance(site, noise)
        self.summary = Summary(
            site=site.name,
            tolerance_pu=tolerance.voltage_pu,
            tolerance_mw=tolerance.power_pu * site.grid.base_mva,
        )
        self._security, self._probe = (
            SecurityCheck(
                model.network,
                site.margin,
                ratings_under_stress=site.ratings_under_stress,
                tolerance=tolerance,
            )
            for _ in range(2)
        )
        self._transient = ""
        self._noted: Settings | None = None

    def start_at(self, inputs: Floats) -> None:
        """A grid in operation has been dispatched: do that, if the site's values do not suit."""
        self.inputs = inputs
        if not self._security.check(self._settings(self.commanded)).secure:
            dispatched = solve_row(self.site, inputs).setpoints
            self.commanded = self.reached = self.commanded if dispatched is None else dispatched

    def begin(self, step: Step) -> None:
        self._step, self.inputs, self._transient = step, step.inputs, ""
        self._noted = None

    def command(self, setpoints: Floats) -> None:
        self.commanded = setpoints

    def advance(self, seconds: float) -> None:
        """Each device moves at its ramp limit until its first-order lag is the slower."""
        lag_s = self.site.plant.lag_s
        rate = np.clip(self.model.ramp_per_s, 1 / _INSTANT_PER_S, _INSTANT_PER_S)
        error = self.commanded - self.reached
        ramping_s = np.clip(np.abs(error) / rate - lag_s, 0.0, seconds)
        left = error - np.sign(error) * rate * ramping_s
        if lag_s:
            left *= np.exp((ramping_s - seconds) / lag_s)
        self.reached = self.commanded - left

    def settle(self) -> None:
        self.reached = self.commanded

    def observe(self) -> FlowState | None:
        """Solve the grid as it is at this instant, and note any breach."""
        return self._on_the_way(self._security.check(self._settings(self.reached))).present

    def note(self) -> None:
        """As `observe`, for one who needs no state: `finish` can then solve both at once."""
        if self._noted:
            self._on_the_way(self._security.check(self._noted))
        self._noted = self._settings(self.reached)

    def finish(self, control: Control) -> StepResult:
        """Judge the step where the devices come to rest, and add it to the summary."""
        model, noted = self.model, [self._noted] if self._noted else []
        verdict, *earlier = self._security.check_together([self._settings(self.commanded), *noted])
        if earlier:
            self._on_the_way(earlier[0])
        available_mw = model.available_mw(self.inputs)
        withheld_mw = np.maximum(available_mw - self.commanded[model.wind_channels], 0.0)
        result = StepResult(
            step=self._step,
            control=control,
            setpoints=self.commanded,
            state=verdict.present,
            breach=verdict.reason,
            transient=self._transient,
            available_mw=float(available_mw.sum()),
            curtailed_mw=float(withheld_mw.sum()),
            losses_mw=verdict.present.losses * model.network.base_mva if verdict.present else 0.0,
        )
        self.summary.add(result)
        return result

    def margin_reached(self, result: StepResult) -> float | None:
        """The margin that a secure step had in all, by bisection: far cheaper than its PV curve."""
        if result.breach or result.state is None:
            return None
        low, high = self.site.margin, self.site.margin + MARGIN_SEARCHED
        while high - low > MARGIN_WITHIN:
            self._probe.margin = middle = (low + high) / 2
            secure = self._probe.check(result.state.settings).secure
            low, high = (middle, high) if secure else (low, middle)
        return low

    def _settings(self, setpoints: Floats) -> Settings:
        return self.model.settings(self.inputs, setpoints)

    def _on_the_way(self, verdict: Verdict) -> Verdict:
        self._transient = self._transient or verdict.reason
        return verdict


def noise_tolerance(site: Site, noise: float) -> Tolerance:
    """How far an error of three standard deviations in the metered inputs can move the grid."""
    error = NOISE_SIGMAS * noise
    load_mw = sum(abs(point.nominal) for point in site.inputs if point.quantity is Quantity.LOAD)
    wind_mw = sum(farm.rating_mw for farm in site.grid.farms)
    metered_voltage = any(point.quantity is Quantity.UNIT_VOLTAGE for point in site.inputs)
    return Tolerance(
        voltage_pu=ROUNDING_PU + error * (1.0 if metered_voltage else VOLTAGE_PER_LOAD_PU),
        power_pu=ROUNDING_PU + error * max(load_mw, wind_mw) / site.grid.base_mva,
    )
