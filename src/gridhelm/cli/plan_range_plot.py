"""A picture of an admissible range, above the commitment that admits it."""

from pathlib import Path

import numpy as np

from gridhelm.cli.plots import new_plot, save_plot
from gridhelm.models.planning.plan import Plan


def plot_range(plan: Plan, alpha: float, path: Path) -> None:
    title = f"{plan.site}: wind within {100 * alpha:.1f} % of the forecast is admissible"
    figure, wind = new_plot(title, "", "Wind (MW)")
    periods, names = plan.periods, list(plan.periods[0].units)
    hours = np.cumsum([0.0, *(period.duration_s / 3600 for period in periods)])
    low, forecast, high = (
        [sum(getattr(farm, key) for farm in period.wind.values()) for period in periods]
        for key in ("low_mw", "forecast_mw", "high_mw")
    )
    wind.stairs(high, hours, baseline=low, fill=True, alpha=0.25, label="Admissible range")
    wind.stairs(forecast, hours, baseline=None, color="C0", linewidth=2, label="Forecast")
    wind.set(xlim=(0, hours[-1]), ylim=(0, 1.1 * max(high)), axisbelow=True)
    wind.legend(loc="lower right", frameon=False, ncols=2)

    height = float(np.clip(0.18 * len(names), 0.8, 8.0))
    figure.set_figheight(4 + height)
    layout = figure.add_gridspec(2, 1, height_ratios=(3, height))
    wind.set_subplotspec(layout[0])
    units = figure.add_subplot(layout[1], sharex=wind)
    output = [[p.units[n].p_mw if p.units[n].on else np.nan for p in periods] for n in names]
    mesh = units.pcolormesh(hours, np.arange(len(names) + 1), output, vmin=0, cmap="viridis_r")
    units.set_yticks(np.arange(len(names)) + 0.5, names, parse_math=False, fontsize=8)
    units.invert_yaxis()
    units.set_xlabel(f"Hours from {periods[0].start:%Y-%m-%d %H:%M %Z}; a unit is off where blank")
    figure.colorbar(mesh, ax=units, label="MW", aspect=5 * height)
    save_plot(figure, path)
