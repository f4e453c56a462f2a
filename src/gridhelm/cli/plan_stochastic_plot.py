"""The plot of a stochastic plan: its schedule, its bounds, and its exact check."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gridhelm.cli.plots import save_plot
from gridhelm.models.planning.stochastic.planner import StochasticPlan

_NAMED_UNITS = 8


def plot_stochastic(result: StochasticPlan, path: Path) -> None:
    figure = Figure(figsize=(13, 4.6), dpi=130, layout="constrained")
    title = f"{result.schedule.site}: plan over {result.scenarios:,} scenarios"
    figure.suptitle(title, x=0.01, ha="left", parse_math=False)
    for axes, draw in zip(figure.subplots(1, 3), (_schedule, _bounds, _check), strict=True):
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes, result)
    save_plot(figure, path)


def _schedule(axes: Axes, result: StochasticPlan) -> None:
    periods = result.schedule.periods
    power = {name: np.array([p.units[name].p_mw for p in periods]) for name in periods[0].units}
    ranked = sorted(power, key=lambda name: -power[name].sum())
    layers = [(name, power[name], f"C{k}") for k, name in enumerate(ranked[:_NAMED_UNITS])]
    if rest := ranked[_NAMED_UNITS:]:
        layers.append(("others", np.sum([power[name] for name in rest], axis=0), "0.75"))
    wind = np.array([sum(farm.forecast_mw for farm in p.wind.values()) for p in periods])
    numbers, bottom = np.arange(1, len(periods) + 1), np.zeros(len(periods))
    for name, mw, colour in [*layers, ("mean wind", wind, "lightblue")]:
        axes.bar(numbers, mw, bottom=bottom, color=colour, label=name)
        bottom = bottom + mw
    axes.set(title="Schedule", xlabel="Period", ylabel="MW")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True)


def _bounds(axes: Axes, result: StochasticPlan) -> None:
    lower, upper = np.array(result.bounds).T
    rounds = np.arange(1, len(lower) + 1)
    axes.plot(rounds, upper, "o-", label="upper bound")
    axes.plot(rounds, lower, "o-", label="lower bound")
    axes.axhline(result.mean_wind_plan_cost, color="0.4", linestyle="--", label="mean-wind plan")
    axes.set(title="Bounds", xlabel="Round", ylabel="Expected cost")
    if 0 < 10 * lower[0] < max(upper[0], result.mean_wind_plan_cost):
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()


def _check(axes: Axes, result: StochasticPlan) -> None:
    check = result.exact_check
    solved = sorted(
        (c.wind_mw, c.cost_per_h, c.period, c.fault) for c in check.cases if c.cost_per_h
    )
    for period in range(result.periods):
        own = [(wind, cost) for wind, cost, t, _ in solved if t == period]
        axes.plot(*np.reshape(own, (-1, 2)).T, ".-", label=f"period {period + 1}")
    failed = [(wind, cost) for wind, cost, _, fault in solved if fault]
    axes.plot(*np.reshape(failed, (-1, 2)).T, "x", color="red")
    title = f"Exact check: {check.passed} of {check.checked} pass"
    axes.set(title=title, xlabel="Available wind (MW)", ylabel="Cost per hour")
    if 1 < result.periods <= _NAMED_UNITS:
        axes.legend(frameon=False)
