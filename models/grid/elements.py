"""The grid as frozen records, in the units that engineers write.

Power is positive into the AC grid, except for loads. Impedances and currents are per unit on
`Grid.base_mva`. An absent limit is infinite. Names are unique across all named records.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from math import inf


class AcControl(StrEnum):
    """What a device does with its reactive power."""

    Q = "q"
    VOLTAGE = "vac"
    DROOP = "droop"  # Q = q_mvar + ac_droop_mvar_per_pu * (vac_pu - V)


class DcControl(StrEnum):
    """What a converter does with its active power."""

    POWER = "p"  # holds p_mw at its AC bus
    VOLTAGE = "vdc"
    DROOP = "droop"  # draws p_mw + (Vdc - vdc_pu) / droop_pu_per_mw from the DC grid
    AC_SIDE_DROOP = "ac_side_droop"  # the same law for the power at the valve's AC terminal
    GRID_FORMING = "grid_forming"  # sets its island's angle and voltage, and takes its balance


@dataclass(frozen=True, kw_only=True, slots=True)
class Cost:
    """Cost per hour: a polynomial in MW (constant first), or a line through (MW, cost) points."""

    coefficients: tuple[float, ...] = ()
    points: tuple[tuple[float, float], ...] = ()


@dataclass(frozen=True, kw_only=True, slots=True)
class Bus:
    """An AC bus. `vm_pu` and `va_deg` start the power flow; a reference bus keeps its angle."""

    id: int
    base_kv: float = 0.0
    vmin_pu: float = 0.9
    vmax_pu: float = 1.1
    vm_pu: float = 1.0
    va_deg: float = 0.0
    reference: bool = False
    area: int = 1
    zone: int = 1
    in_service: bool = True


@dataclass(frozen=True, kw_only=True, slots=True)
class Load:
    """Constant power drawn from a bus."""

    bus: int
    p_mw: float
    q_mvar: float = 0.0


@dataclass(frozen=True, kw_only=True, slots=True)
class Shunt:
    """A fixed admittance that draws `g_mw` and gives `b_mvar` at 1 pu."""

    bus: int
    g_mw: float = 0.0
    b_mvar: float = 0.0


@dataclass(frozen=True, kw_only=True, slots=True)
class Branch:
    """A line or transformer: an ideal tap and shift at the from end, then a pi section."""

    name: str
    from_bus: int
    to_bus: int
    r_pu: float
    x_pu: float
    b_pu: float = 0.0
    tap: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float = inf
    angle_min_deg: float = -inf
    angle_max_deg: float = inf
    in_service: bool = True


@dataclass(frozen=True, kw_only=True, slots=True)
class Source:
    """What all devices that feed an AC bus have in common."""

    name: str
    bus: int
    ac_control: AcControl = AcControl.VOLTAGE
    vac_pu: float = 1.0
    q_mvar: float = 0.0
    ac_droop_mvar_per_pu: float = 0.0
    in_service: bool = True


@dataclass(frozen=True, kw_only=True, slots=True)
class Unit(Source):
    """A generating unit.

    Units share their island's imbalance in proportion to `participation`. In an island where
    none has any, the first unit on the reference bus takes it all, and the others scale with
    the load when a margin is studied.
    """

    p_mw: float = 0.0
    p_min_mw: float = 0.0
    p_max_mw: float = inf
    q_min_mvar: float = -inf
    q_max_mvar: float = inf
    participation: float = 0.0
    cost: Cost | None = None


@dataclass(frozen=True, kw_only=True, slots=True)
class WindFarm(Source):
    """A farm that gives the lesser of its available power and its limit.

    A farm behind a VSC stands on an offshore bus that a grid-forming converter energises.
    """

    ac_control: AcControl = AcControl.Q
    rating_mw: float
    available_mw: float
    limit_mw: float = inf
    q_min_mvar: float = 0.0
    q_max_mvar: float = 0.0


@dataclass(frozen=True, kw_only=True, slots=True)
class Svc(Source):
    """A variable susceptance, given as the reactive power at 1 pu: Q = b V^2."""

    b_min_mvar: float
    b_max_mvar: float


@dataclass(frozen=True, kw_only=True, slots=True)
class Station:
    """The AC side of a VSC: bus - tap:1 - transformer - filter - reactor - valve.

    The valve loses `loss_idle_mw` + (`loss_linear_pu` I + c I^2) base_mva, where c is
    `loss_rectifier_pu` while power goes from AC to DC and `loss_inverter_pu` otherwise.
    Every limit applies at the valve. The modulation index is
    `nominal_modulation` * Vvalve / Vdc, with both voltages in per unit of their own bases.
    """

    tap: float = 1.0
    transformer_r_pu: float = 0.0
    transformer_x_pu: float = 0.0
    filter_b_pu: float = 0.0
    reactor_r_pu: float = 0.0
    reactor_x_pu: float = 0.0
    loss_idle_mw: float = 0.0
    loss_linear_pu: float = 0.0
    loss_rectifier_pu: float = 0.0
    loss_inverter_pu: float = 0.0
    current_max_pu: float = inf
    valve_vmin_pu: float = 0.0
    valve_vmax_pu: float = inf
    p_min_mw: float = -inf
    p_max_mw: float = inf
    q_min_mvar: float = -inf
    q_max_mvar: float = inf
    nominal_modulation: float = 0.85
    modulation_min: float = 0.0
    modulation_max: float = inf


@dataclass(frozen=True, kw_only=True, slots=True)
class Statcom(Source):
    """A VSC station with no DC grid: it holds its capacitor at 1 pu and draws its own losses."""

    station: Station


@dataclass(frozen=True, kw_only=True, slots=True)
class Converter(Source):
    """A VSC station between an AC bus and a DC bus."""

    dc_bus: int
    station: Station = field(default_factory=Station)
    dc_control: DcControl = DcControl.POWER
    p_mw: float = 0.0
    vdc_pu: float = 1.0
    droop_pu_per_mw: float = inf
    dead_band_pu: float = 0.0


@dataclass(frozen=True, kw_only=True, slots=True)
class DcBus:
    """A DC bus, numbered apart from the AC buses. `base_kv` is pole to ground."""

    id: int
    base_kv: float = 0.0
    vmin_pu: float = 0.9
    vmax_pu: float = 1.1
    v_pu: float = 1.0
    load_mw: float = 0.0


@dataclass(frozen=True, kw_only=True, slots=True)
class DcLine:
    """A cable that takes poles * Vi (Vi - Vj) / r from bus i, with r per pole (0: lossless)."""

    name: str
    from_bus: int
    to_bus: int
    r_pu: float
    poles: int = 2
    rating_mw: float = inf
    in_service: bool = True


@dataclass(frozen=True, kw_only=True, slots=True)
class Grid:
    """Any number of AC islands and DC grids. `warnings` holds what its reader had to assume."""

    name: str = "grid"
    base_mva: float = 100.0
    buses: tuple[Bus, ...]
    loads: tuple[Load, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    branches: tuple[Branch, ...] = ()
    units: tuple[Unit, ...] = ()
    converters: tuple[Converter, ...] = ()
    statcoms: tuple[Statcom, ...] = ()
    svcs: tuple[Svc, ...] = ()
    farms: tuple[WindFarm, ...] = ()
    dc_buses: tuple[DcBus, ...] = ()
    dc_lines: tuple[DcLine, ...] = ()
    warnings: tuple[str, ...] = field(default=(), compare=False, repr=False)

    @property
    def sources(self) -> tuple[Source, ...]:
        """Every device that feeds an AC bus, in the order of a network's source arrays."""
        return (*self.units, *self.converters, *self.statcoms, *self.svcs, *self.farms)
