"""MATPOWER's own tables as records."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from math import inf, isfinite

from gridhelm.models.grid.elements import AcControl, Branch, Bus, Cost, Grid, Load, Shunt, Unit
from gridhelm.models.grid.matpower import columns
from gridhelm.models.grid.matpower.tables import CaseFile, Row

PQ, PV, REFERENCE, ISOLATED = BUS_TYPES = 1, 2, 3, 4
PIECEWISE_LINEAR, POLYNOMIAL = COST_MODELS = 1, 2
FULL_TURN_DEG = 360.0


def read_ac(file: CaseFile) -> Grid:
    base_mva, line = file.number("baseMVA", 100.0)
    if not 0 < base_mva < inf:
        raise file.error(line, f"mpc.baseMVA is {base_mva:g}; it must be positive")
    buses, loads, shunts, regulated = [], [], [], set()
    for row in file.rows("bus", columns.BUS):
        number, kind = row.whole("bus_i"), row.whole("type", BUS_TYPES)
        buses.append(row.gave(_bus(row, number, kind)))
        if kind in (PV, REFERENCE):
            regulated.add(number)
        if any(power := (row["Pd"], row["Qd"])):
            loads.append(row.gave(Load(bus=number, p_mw=power[0], q_mvar=power[1])))
        if any(power := (row["Gs"], row["Bs"])):
            shunts.append(row.gave(Shunt(bus=number, g_mw=power[0], b_mvar=power[1])))
    known = {bus.id for bus in buses}
    branches = (row.gave(_branch(row)) for row in file.rows("branch", columns.BRANCH))
    return Grid(
        name=file.path.stem,
        base_mva=base_mva,
        buses=tuple(buses),
        loads=tuple(loads),
        shunts=tuple(shunts),
        branches=tuple(b for b in branches if b.in_service or {b.from_bus, b.to_bus} <= known),
        units=tuple(u for u in _units(file, regulated) if u.in_service or u.bus in known),
    )


def _bus(row: Row, number: int, kind: int) -> Bus:
    return Bus(
        id=number,
        base_kv=row["baseKV"],
        vmin_pu=row["Vmin"],
        vmax_pu=row["Vmax"],
        vm_pu=row["Vm"] or 1.0,
        va_deg=row["Va"],
        reference=kind == REFERENCE,
        area=row.whole("area"),
        zone=row.whole("zone"),
        in_service=kind != ISOLATED,
    )


def _branch(row: Row) -> Branch:
    start, end = row.whole("fbus"), row.whole("tbus")
    low, high = row.get("angmin", 0.0), row.get("angmax", 0.0)
    unlimited = low == high == 0
    return Branch(
        name=row.file.unique(f"{start}-{end}"),
        from_bus=start,
        to_bus=end,
        r_pu=row["r"],
        x_pu=row["x"],
        b_pu=row["b"],
        tap=row["ratio"] or 1.0,
        shift_deg=row["angle"],
        rating_mva=row["rateA"] or inf,
        angle_min_deg=-inf if unlimited or low <= -FULL_TURN_DEG else low,
        angle_max_deg=inf if unlimited or high >= FULL_TURN_DEG else high,
        in_service=row["status"] > 0,
    )


def _units(file: CaseFile, regulated: Collection[int]) -> Iterator[Unit]:
    rows = list(file.rows("gen", columns.GEN))
    units = [_unit(row, regulated) for row in rows]
    if any(row.get("Pc1", 0.0) != row.get("Pc2", 0.0) for row in rows):
        file.warnings.append("capability curves are not used: Qmin and Qmax hold at any output")
    holding = [u for u in units if u.in_service and u.ac_control is AcControl.VOLTAGE]
    last_vac_pu = {unit.bus: unit.vac_pu for unit in holding}
    overruled = {u.name: last_vac_pu[u.bus] for u in holding if u.vac_pu != last_vac_pu[u.bus]}
    if overruled:
        file.warnings.append(
            f"as in MATPOWER, the Vg of the last unit on the bus holds for {', '.join(overruled)}"
        )
    for row, unit, cost in zip(rows, units, _costs(file, len(rows)), strict=True):
        yield row.gave(replace(unit, cost=cost, vac_pu=overruled.get(unit.name, unit.vac_pu)))


def _unit(row: Row, regulated: Collection[int]) -> Unit:
    bus = row.whole("bus")
    return Unit(
        name=row.file.unique(f"g{bus}"),
        bus=bus,
        ac_control=AcControl.VOLTAGE if bus in regulated else AcControl.Q,
        vac_pu=row["Vg"] if bus in regulated else row["Vg"] or 1.0,
        p_mw=row["Pg"],
        q_mvar=row["Qg"],
        p_min_mw=row["Pmin"],
        p_max_mw=row["Pmax"],
        q_min_mvar=row["Qmin"],
        q_max_mvar=row["Qmax"],
        in_service=row["status"] > 0,
    )


def _costs(file: CaseFile, units: int) -> list[Cost | None]:
    rows = list(file.rows("gencost", columns.GENCOST))
    if len(rows) < units:
        if rows:
            file.warnings.append(f"mpc.gencost is not used: {len(rows)} rows for {units} units")
        return [None] * units
    if len(rows) > units:
        file.warnings.append(
            f"mpc.gencost is used up to row {units}: reactive power is taken to cost nothing"
        )
    return [_cost(row) for row in rows[:units]]


def _cost(row: Row) -> Cost | None:
    model, count = row.whole("model", COST_MODELS), row.whole("n")
    needed = count if model == POLYNOMIAL else 2 * count
    figures = row.cells[len(row.columns) :][:needed]
    if len(figures) != needed or not all(map(isfinite, figures)):
        row.refuse(f"n is {count}, so {needed} finite numbers must follow it")
        return None
    if model == POLYNOMIAL:
        return Cost(coefficients=tuple(reversed(figures)))
    return Cost(points=tuple(zip(figures[::2], figures[1::2], strict=True)))
