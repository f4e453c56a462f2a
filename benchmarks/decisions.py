"""One decision, and one re-solve"""

import warnings
from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import Figure, limited, times_ms
from gridhelm.cli.progress import built_table
from gridhelm.controller.core.cycle import Core
from gridhelm.controller.core.decision import Mode, Snapshot
from gridhelm.lookup.library import Library
from gridhelm.lookup.rows import solve_row
from gridhelm.lookup.store import default_folder
from gridhelm.models.grid.site import Site
from gridhelm.models.grid.site_model import SiteModel
from gridhelm.models.grid.sources import load_site


def wandering_inputs(site: Site, count: int) -> np.ndarray:
    """Wind and load that sweep their ranges, each at its own pace, about 1 MW a step."""
    model, random = SiteModel(site), np.random.default_rng(0)
    nominal = model.nominal_inputs
    low, high = 0.65 * nominal, 1.05 * nominal
    low[model.wind_inputs] = 0.0
    high[model.wind_inputs] = [farm.rating_mw for farm in site.grid.farms]
    phase = np.arange(count)[:, None] * random.uniform(0.01, 0.04, len(nominal))
    return low + (high - low) * (0.5 + 0.5 * np.sin(phase))


def pandapower_flow_ms(case: str) -> float:
    """A warm power flow: compiled by numba, and started from the last result."""
    import pandapower
    import pandapower.networks

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = getattr(pandapower.networks, case)()
        pandapower.runpp(net)
        return np.median(times_ms(lambda _: pandapower.runpp(net, init="results"), range(60)))


def table_decisions_ms(site: Site) -> np.ndarray:
    core = Core(site, Library(built_table(site, default_folder(site)).regular()))
    inputs, decisions = wandering_inputs(site, 2000), []

    def decide(k: int) -> None:
        decisions.append(core.decide(Snapshot(inputs[k]), 5.0 * k))

    taken_ms = times_ms(decide, range(len(inputs)))
    return taken_ms[[decision.mode is Mode.TABLE for decision in decisions]]


def run() -> Iterator[Figure]:
    site = load_site("ieee30")
    taken_ms, peer_ms = table_decisions_ms(site), pandapower_flow_ms("case_ieee30")
    peer = "pandapower flow"
    yield Figure("ieee30: table decision, median", np.median(taken_ms), "ms", peer, peer_ms, 1 / 5)
    yield Figure("ieee30: table decision, 99 %", np.percentile(taken_ms, 99), "ms", peer, peer_ms)
    solves_ms = times_ms(lambda inputs: solve_row(site, inputs), wandering_inputs(site, 2000)[::25])
    yield limited("ieee30: re-solve with its check, median", np.median(solves_ms[1:]), "ms", 100)
