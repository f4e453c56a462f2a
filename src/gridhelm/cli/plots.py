"""Plots of study results, written to a file."""

from pathlib import Path
from typing import TYPE_CHECKING

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gridhelm.models.errors import InputError
from gridhelm.models.studies.margin import MarginResult

if TYPE_CHECKING:
    from gridhelm.models.studies.tradeoff import Tradeoff


def new_plot(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8, 4.8), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set_title(title, loc="left", parse_math=False)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(color="0.92")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_plot(figure: Figure, path: Path) -> None:
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError.at(path, f"cannot be written: {error.strerror}") from error
    except ValueError as error:
        raise InputError.at(path, "is no kind of picture; use .png, .svg or .pdf") from error


def plot_pv_curves(result: MarginResult, name: str, path: Path) -> None:
    figure, axes = new_plot(
        f"{name}: PV curves of the weakest buses",
        f"Load above the present {result.load_mw:,.0f} MW (%)",
        "Voltage (pu)",
    )
    percent = [100 * margin for margin in result.curve_margins]
    for bus in result.weakest_buses:
        axes.plot(percent, bus.curve_vm_pu, label=f"bus {bus.id}")
    for label, margin, style in (
        ("required", result.required_margin, ":"),
        ("secure", result.secure_margin, "--"),
        ("collapse", result.collapse_margin, "-"),
    ):
        if margin is not None and margin < float("inf"):
            text = f"{label} margin, {100 * margin:.1f} %"
            axes.axvline(100 * margin, color="0.25", linestyle=style, linewidth=1, label=text)
    if result.events:
        where = [100 * event.margin for event in result.events]
        along_the_axis = axes.get_xaxis_transform()
        label = "a regulator switches"
        axes.plot(
            where, [0.015] * len(where), "|", color="0.4", transform=along_the_axis, label=label
        )
    figure.legend(loc="outside right upper", frameon=False)
    save_plot(figure, path)


def plot_tradeoff(result: "Tradeoff", name: str, path: Path) -> None:
    figure, axes = new_plot(
        f"{name}: {result.available_mw:,.0f} MW of wind, {result.load_mw:,.0f} MW of load",
        "Required margin (%)",
        "Least curtailment (MW)",
    )
    for curve, marker in zip(result.curves, "os", strict=False):
        found = [
            (100 * p.margin, p.curtailed_mw) for p in curve.points if p.curtailed_mw is not None
        ]
        if found:
            label = f"{curve.connection.upper()}-connected"
            axes.plot(*zip(*found, strict=True), marker=marker, label=label)
    axes.legend(frameon=False)
    save_plot(figure, path)
