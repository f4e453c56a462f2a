"""The telemetry points that follow from a site's devices, loads and channels.

Plausible ranges are wide on purpose: they catch a broken meter, and must let through a state
that is real but insecure.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import fsum, isfinite

from gridhelm.models.grid.elements import AcControl, Grid, Source
from gridhelm.models.grid.site import Channel, LoadGroup, Point, Quantity, Setting
from gridhelm.models.grid.site_file.channels import VOLTAGES, power_range
from gridhelm.models.grid.site_file.document import Document, stated, suggestion
from gridhelm.models.grid.site_file.equipment import KINDS
from gridhelm.models.grid.site_file.operation import is_commanded
from gridhelm.models.grid.site_file.schema import SiteFile

WIND_RANGE = -0.2, 1.5  # of the rating; a calm farm draws standby power
LOAD_RANGE = 0.0, 10.0  # of the nominal load
HELD_VOLTAGE_PU = 0.5, 1.5
ANY_VOLTAGE_PU = 0.0, 2.0
UNRATED_MW = 100_000.0


def load_groups(grid: Grid, live: Grid, file: SiteFile, document: Document) -> list[LoadGroup]:
    """The stated groups, and one more for every other load, so that none goes unmeasured."""
    known, load_mw = {bus.id for bus in grid.buses}, _load_mw(live)
    groups, taken = [], set[int]()
    for name, entry in file.load_groups.items():
        key, buses = ("load_groups", name, "buses"), tuple(dict.fromkeys(entry.buses))
        if unknown := [bus for bus in buses if bus not in known]:
            document.refuse(key, f"there is no bus {_listed(unknown)}")
        elif repeated := [bus for bus in buses if bus in taken]:
            document.refuse(key, f"bus {_listed(repeated)} is already in another group")
        elif _total(buses, load_mw) <= 0:
            document.refuse(key, "these buses have no net load to scale")
        taken.update(buses)
        groups.append(LoadGroup(name=name, buses=buses))
    rest = tuple(bus for bus in load_mw if bus not in taken)
    name = "other" if groups else "total"
    if name in file.load_groups and rest:
        cause = f"this name is for the loads in no group; add bus {_listed(rest)} or rename it"
        document.refuse(("load_groups", name), cause)
    elif _total(rest, load_mw) > 0:
        groups.append(LoadGroup(name=name, buses=rest))
    elif any(load_mw[bus] for bus in rest):
        cause = f"bus {_listed(rest)} have no net load to scale; group them with buses that do"
        document.refuse(("load_groups",), cause)
    return groups


def points(
    live: Grid,
    groups: Sequence[LoadGroup],
    channels: Sequence[Channel],
    file: SiteFile,
    document: Document,
) -> dict[str, Point]:
    """Each point as the site has it, under its standard name."""
    shared = stated(file.telemetry, Point)
    standard = [*_required(live, groups, file), *_optional(live, channels)]
    found = {point.name: replace(point, **shared) for point in standard}
    if len(found) < len(standard):
        document.refuse(("points",), "two points get one name; call no device 'load'")
    for name, entry in file.points.items():
        if name in found:
            found[name] = replace(found[name], **stated(entry, Point))
            _check_range(found[name], name, document)
        else:
            refuse_unknown("points", name, list(found), document)
    owner: dict[str, str] = {name: name for name, point in found.items() if point.name == name}
    for name, point in found.items():
        if owner.setdefault(point.name, name) != name:
            cause = f"{point.name!r} already names the point {owner[point.name]}"
            document.refuse(("points", name, "name"), cause)
    return found


def refuse_unknown(table: str, name: str, known: Sequence[str], document: Document) -> None:
    """Say nothing if the point is missing only because its device was refused."""
    device = name.partition(".")[0]
    if not any(document.is_faulty(kind, device) for kind in (*KINDS, table)):
        kind = "point" if table == "points" else "required point"
        document.refuse((table, name), f"there is no such {kind}{suggestion(name, known)}")


def _check_range(point: Point, name: str, document: Document) -> None:
    span = f"{point.minimum:g} to {point.maximum:g} {point.unit}"
    if point.minimum >= point.maximum:
        document.refuse(("points", name), f"the range {span} is empty")
    elif point.required and not point.minimum <= point.nominal <= point.maximum:
        cause = f"the range {span} leaves out the nominal value, {point.nominal:g}"
        document.refuse(("points", name), cause)


def _required(live: Grid, groups: Sequence[LoadGroup], file: SiteFile) -> Iterator[Point]:
    for farm in live.farms:
        name, span = f"{farm.name}.available_mw", _scaled(WIND_RANGE, farm.rating_mw)
        yield _point(name, Quantity.AVAILABLE_WIND, farm.name, farm.available_mw, span)
    load_mw = _load_mw(live)
    for group in groups:
        total = _total(group.buses, load_mw)
        span = _scaled(LOAD_RANGE, total)
        yield _point(f"load.{group.name}_mw", Quantity.LOAD, group.name, total, span)
    for unit in (unit for unit in live.units if not is_commanded(unit, file)):
        name, span = unit.name, _power_span(unit, live)
        yield _point(f"{name}.p_mw", Quantity.UNIT_POWER, name, unit.p_mw, span)
        if unit.ac_control is not AcControl.Q:
            span = HELD_VOLTAGE_PU
            yield _point(f"{name}.vac_pu", Quantity.UNIT_VOLTAGE, name, unit.vac_pu, span)


def _optional(live: Grid, channels: Sequence[Channel]) -> Iterator[Point]:
    devices = {source.name: source for source in live.sources}
    channels = [channel for channel in channels if channel.device in devices]
    for channel in channels:
        low, high = channel.minimum, channel.maximum
        nominal = min(max(getattr(devices[channel.device], channel.setting), low), high)
        span = ANY_VOLTAGE_PU if channel.setting in VOLTAGES else _widened(low, high)
        span = (0.0, 2 * high) if channel.setting is Setting.TAP else span
        yield _point(f"{channel.name}.readback", Quantity.READ_BACK, channel.name, nominal, span)
    for bus in live.buses:
        name = f"bus{bus.id}.vm_pu"
        yield _point(name, Quantity.BUS_VOLTAGE, str(bus.id), bus.vm_pu, ANY_VOLTAGE_PU)
    commanded = {channel.device for channel in channels}
    nominal_mw = {farm.name: farm.available_mw for farm in live.farms}
    nominal_mw |= {unit.name: unit.p_mw for unit in live.units}
    nominal_mw |= {converter.name: converter.p_mw for converter in live.dc_terminals}
    for name in (name for name in devices if name in commanded and name in nominal_mw):
        span = _power_span(devices[name], live)
        yield _point(f"{name}.measured_p_mw", Quantity.POWER, name, nominal_mw[name], span)


def _point(
    name: str, quantity: Quantity, subject: str, nominal: float, span: tuple[float, float]
) -> Point:
    suffix = name.removesuffix(".readback").rpartition(".")[2].rpartition("_")[2]
    return Point(
        name=name,
        quantity=quantity,
        subject=subject,
        unit={"mw": "MW", "mvar": "Mvar", "pu": "pu", "tap": "pu"}[suffix],
        nominal=nominal,
        minimum=min(span[0], nominal),
        maximum=max(span[1], nominal),
    )


def _power_span(device: Source, grid: Grid) -> tuple[float, float]:
    return _widened(*power_range(device, Setting.POWER, grid))


def _widened(low: float, high: float) -> tuple[float, float]:
    size = max(-low, high, 10.0)
    if not isfinite(size):
        return -UNRATED_MW, UNRATED_MW
    return min(low, 0.0) - size, high + size


def _scaled(span: tuple[float, float], size: float) -> tuple[float, float]:
    return round(span[0] * size, 6), round(span[1] * size, 6)


def _load_mw(grid: Grid) -> dict[int, float]:
    return {load.bus: load.p_mw for load in grid.loads}


def _total(buses: Sequence[int], load_mw: Mapping[int, float]) -> float:
    return round(fsum(load_mw.get(bus, 0.0) for bus in buses), 9)


def _listed(buses: Sequence[int]) -> str:
    return ", ".join(map(str, buses[:10])) + (" and more" if len(buses) > 10 else "")
