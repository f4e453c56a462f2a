"""A plant whose impedances are off by 5 % and whose meters have 0.5 % noise."""

from dataclasses import replace

from gridhelm.models.grid.site import BackOff
from gridhelm.simulators.events import Impedance
from gridhelm.simulators.plant import Plant, noise_tolerance
from gridhelm.simulators.replay import replay

NOISE = 0.005
ERRORS = {
    "all 5 % up": Impedance(factor=1.05),
    "all 5 % down": Impedance(factor=0.95),
    "each within 5 %": Impedance(spread=0.05),
}


def without_accuracy(site):
    """The site as it would be if it stated no `[accuracy]`."""
    return replace(site, name=f"{site.name}-exact", back_off=BackOff())


def mismatched_run(table, error, steps, seed):
    """The plant's results, judged as tightly as if there were no noise."""
    tight = noise_tolerance(table.site, 0.0)
    plant = Plant(table.site, NOISE, events=[error], seed=seed, tolerance=tight)
    return list(replay(plant, steps, table))
