"""A robust plan as a picture: the wind, the units' schedule, and who takes the errors."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridhelm.cli.plots import save_plot
from gridhelm.models.arrays import Floats
from gridhelm.models.planning.plan import Plan
from gridhelm.models.planning.robust.planner import FarmPolicy

_NAMED_UNITS = 9


def plot_robust_plan(plan: Plan, farms: list[FarmPolicy], path: Path) -> None:
    figure = Figure(figsize=(8, 8), dpi=130, layout="constrained")
    wind, power, factors = figure.subplots(3, sharex=True)
    hours = np.cumsum([0, *(period.duration_s / 3600 for period in plan.periods)])
    _draw_wind(wind, hours, plan, farms)
    _draw_units(power, factors, hours, plan)
    wind.set_title(f"{plan.site}: {plan.planner} plan", loc="left", parse_math=False)
    factors.set(xlabel=f"Hours from {plan.periods[0].start:%Y-%m-%d %H:%M %Z}", xlim=(0, hours[-1]))
    for axes, label in ((wind, "Wind (MW)"), (power, "Schedule (MW)"), (factors, "Participation")):
        axes.set_ylabel(label)
        axes.set_ylim(bottom=0)
        axes.spines[["top", "right"]].set_visible(False)
    for axes in (wind, power):
        for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).texts:
            text.set_parse_math(False)
    save_plot(figure, path)


def _draw_wind(axes: Axes, hours: Floats, plan: Plan, farms: list[FarmPolicy]) -> None:
    ranges = [[(w.low_mw, w.forecast_mw, w.high_mw) for w in p.wind.values()] for p in plan.periods]
    low, forecast, high = np.array(ranges, dtype=float).sum(axis=1).T
    axes.stairs(high, hours, baseline=low, fill=True, color="0.88", label="farms' ranges")
    axes.stairs(forecast, hours, baseline=None, color="0.3", label="forecast")
    output = [sum(policy.output_mw.values()) for policy in farms]
    axes.stairs(output, hours, baseline=None, color="C0", linestyle="--", label="planned output")


def _draw_units(power: Axes, factors: Axes, hours: Floats, plan: Plan) -> None:
    names = list(plan.periods[0].units)
    rows = [[(u.p_mw, u.participation) for u in period.units.values()] for period in plan.periods]
    values = np.array([*rows, rows[-1]], dtype=float).T  # by quantity, unit and edge
    weight = values[1].mean(axis=1) + values[0].mean(axis=1) / max(values[0].sum(axis=0).max(), 1)
    named, others = np.split(np.argsort(-weight), [_NAMED_UNITS])
    labels = [names[k] for k in named] + ["others"] * bool(len(others))
    for axes, table in zip((power, factors), values, strict=True):
        layers = np.vstack([table[named], table[others].sum(axis=0)])[: len(labels)]
        axes.stackplot(hours, layers, labels=labels, step="post")
