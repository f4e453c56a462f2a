"""Plots of a fitted wind, a power curve and a set of scenarios."""

from pathlib import Path

import numpy as np

from gridhelm.cli.plots import new_plot, save_plot
from gridhelm.models.arrays import Floats
from gridhelm.models.wind.farms import FarmWind
from gridhelm.models.wind.fitting import SpeedFits, possible_speeds
from gridhelm.models.wind.scenarios import Scenarios


def plot_fit(speeds_ms: Floats, fits: SpeedFits, name: str, path: Path) -> None:
    title = f"{name}: {fits.readings:,} readings, {fits.calms / fits.readings:.1%} calm"
    figure, axes = new_plot(title, "Wind speed (m/s)", "Share of the time per m/s")
    valid_ms = possible_speeds(speeds_ms)
    # Edges between whole speeds, so that rounded readings fall in the middle of their bars.
    edges_ms = np.concatenate([[fits.calm_ms], np.arange(int(fits.calm_ms), valid_ms.max()) + 1.5])
    counts, _ = np.histogram(valid_ms[valid_ms > fits.calm_ms], edges_ms)
    density = counts / fits.readings / np.diff(edges_ms)
    axes.stairs(density, edges_ms, fill=True, color="0.82", label="measured, without calms")
    along_ms = np.linspace(max(fits.calm_ms, 0.1), edges_ms[-1], 400)
    for label, fit, style in (("Weibull", fits.weibull, "-"), ("Rayleigh", fits.rayleigh, "--")):
        wind = fit.distribution
        text = f"{label}: shape {wind.shape:.2f}, scale {wind.scale_ms:.2f} m/s"
        axes.plot(along_ms, wind.density_per_ms(along_ms), style, label=text)
    axes.set_xlim(left=0)
    axes.set_axisbelow(True)
    axes.legend(frameon=False)
    save_plot(figure, path)


def plot_curve(farm: FarmWind, path: Path) -> None:
    figure, axes = new_plot(f"{farm.name}: power curve", "Wind speed (m/s)", "Power (MW)")
    along_ms = np.linspace(0, farm.curve.speeds_ms[-1] + 2, 2000)
    axes.plot(along_ms, farm.curve.power_mw(along_ms), label="free stream")
    if farm.wake_loss:
        axes.plot(
            along_ms, farm.available_mw(along_ms), label=f"less {farm.wake_loss:.0%} in wakes"
        )
        axes.legend(frameon=False)
    save_plot(figure, path)


def plot_scenarios(scenarios: Scenarios, name: str, path: Path) -> None:
    title = f"{name}: {len(scenarios):,} scenarios"
    figure, axes = new_plot(title, "Probability of at least this power", "Available power (MW)")
    weights = np.repeat(scenarios.probabilities / scenarios.periods, scenarios.periods)
    by_farm_mw = scenarios.available_mw.reshape(len(weights), -1).T
    for label, powers_mw in zip(
        ("all farms", *scenarios.farms), (by_farm_mw.sum(axis=0), *by_farm_mw), strict=True
    ):
        order = np.argsort(-powers_mw)
        shares = np.concatenate([[0.0], np.cumsum(weights[order])])
        axes.step(shares, powers_mw[np.concatenate([order[:1], order])], label=label)
    figure.legend(loc="outside right upper", frameon=False)
    save_plot(figure, path)
