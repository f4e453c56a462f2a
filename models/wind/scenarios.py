"""Wind scenarios: sampled, as Yuan's product tree, or as Rabiee and Soroudi's bins."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gridhelm.models.arrays import Floats
from gridhelm.models.errors import InputError
from gridhelm.models.grid.site import Site
from gridhelm.models.wind.farms import FarmWind, farm_winds
from gridhelm.models.wind.forecast_errors import ForecastErrors, site_errors

MAX_PERIODS = 1000
MAX_VALUES = 20_000_000  # scenarios times periods times farms
MAX_LEVELS = 10_000
_DRAWING_ROUNDS = 12
_SLICES_PER_LEVEL = 1000


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class Scenarios:
    farms: tuple[str, ...]
    available_mw: Floats  # by scenario, period and farm
    probabilities: Floats
    period_h: float = 1.0

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def periods(self) -> int:
        return int(self.available_mw.shape[1])

    @property
    def mean_mw(self) -> Floats:
        """By period and farm."""
        return np.tensordot(self.probabilities, self.available_mw, axes=1)


def sampled(
    site: Site,
    count: int,
    *,
    periods: int = 1,
    seed: int = 0,
    period_h: float | None = None,
    errors: ForecastErrors | None = None,
) -> Scenarios:
    """Distinct draws from the farms' climates, correlated as the forecast errors are."""
    farms, model = farm_winds(site), errors or site_errors(site)
    hours, rng = period_h or site.planning.period_h, np.random.default_rng(seed)
    _check_size(count, periods, len(farms))

    def draw(size: int) -> Floats:
        values = ndtr(-model.scores(rng, size, periods, hours))
        for k, farm in enumerate(farms):
            values[..., k] = farm.available_mw(farm.speeds.exceeded_ms(values[..., k]))
        return np.asarray(values)

    return _distinct(draw, count, model.farms, hours)


def around_forecast(
    forecast_mw: Floats, errors: ForecastErrors, count: int, *, seed: int = 0, period_h: float = 1.0
) -> Scenarios:
    """Distinct draws of a forecast by period and farm plus its errors, within the ratings."""
    rng, periods = np.random.default_rng(seed), len(forecast_mw)
    _check_size(count, periods, len(errors.farms))

    def draw(size: int) -> Floats:
        off_mw = errors.scores(rng, size, periods, period_h) * errors.deviation * errors.ratings_mw
        return np.clip(forecast_mw + off_mw, 0.0, errors.ratings_mw)

    return _distinct(draw, count, errors.farms, period_h)


def product_tree(
    site: Site, levels: int = 3, *, periods: int = 1, period_h: float | None = None
) -> Scenarios:
    """Every combination of independent farms' levels, the last farm changing fastest."""
    farms = farm_winds(site)
    _check_levels(levels, least=1)
    _check_size(levels ** len(farms), periods, len(farms))
    available_mw, probabilities = np.zeros((1, 0)), np.ones(1)
    for farm in farms:
        powers_mw, shares = _levels(farm, levels)
        earlier = np.repeat(available_mw, len(shares), axis=0)
        available_mw = np.column_stack([earlier, np.tile(powers_mw, len(probabilities))])
        probabilities = np.outer(probabilities, shares).ravel()
    return _held(site, available_mw, probabilities, periods, period_h)


def binned(
    site: Site, count: int = 12, *, periods: int = 1, period_h: float | None = None
) -> Scenarios:
    """Full power, equal bins of speed from rated down to cut-in, and standstill.

    All farms see the same weather: the largest one's bins, and the others at the same quantiles.
    """
    farms = farm_winds(site)
    _check_levels(count, least=3)
    _check_size(count, periods, len(farms))
    if not farms:
        return _held(site, np.zeros((1, 0)), np.ones(1), periods, period_h)
    lead = max(farms, key=lambda farm: farm.rating_mw)
    cut_in_ms, rated_ms, cut_out_ms = lead.curve.working_speeds_ms()
    edges_ms = np.array([cut_out_ms, *np.linspace(rated_ms, cut_in_ms, count - 1)])
    above = lead.speeds.share_above(edges_ms)
    probabilities = np.append(np.diff(above), 1 - above[-1] + above[0])
    middles_ms = (edges_ms[1:-1] + edges_ms[2:]) / 2
    available_mw = np.column_stack([_band_means_mw(farm, above) for farm in farms])
    for k, farm in enumerate(farms):
        working_ms = farm.curve.working_speeds_ms()
        if (farm.speeds, working_ms) == (lead.speeds, (cut_in_ms, rated_ms, cut_out_ms)):
            available_mw[1:-1, k] = farm.available_mw(middles_ms)
    possible = probabilities > 0
    return _held(site, available_mw[possible], probabilities[possible], periods, period_h)


def _band_means_mw(farm: FarmWind, above: Floats) -> Floats:
    """Mean power between rising shares of exceedance, and lastly outside them all."""
    edges = np.concatenate([[0.0], above, [1.0]])
    widths, steps = np.diff(edges), (np.arange(_SLICES_PER_LEVEL) + 0.5) / _SLICES_PER_LEVEL
    speeds_ms = farm.speeds.exceeded_ms(edges[:-1, None] + widths[:, None] * steps)
    means_mw = farm.available_mw(speeds_ms).mean(axis=1)
    outside = widths[[0, -1]]
    return np.append(means_mw[1:-1], means_mw[[0, -1]] @ outside / max(outside.sum(), 1e-300))


def _levels(farm: FarmWind, count: int) -> tuple[Floats, Floats]:
    """The mean power and the probability of equal bands of power, so the farm's mean is kept."""
    slices = _SLICES_PER_LEVEL * max(count, 100)
    powers_mw = farm.available_mw(farm.speeds.exceeded_ms((np.arange(slices) + 0.5) / slices))
    bands = (0.0, powers_mw.max() or 1.0)
    counts, _ = np.histogram(powers_mw, count, bands)
    sums_mw, _ = np.histogram(powers_mw, count, bands, weights=powers_mw)
    return sums_mw[counts > 0] / counts[counts > 0], counts[counts > 0] / slices


def _held(
    site: Site, available_mw: Floats, probabilities: Floats, periods: int, period_h: float | None
) -> Scenarios:
    return Scenarios(
        farms=tuple(rule.farm for rule in site.wind_rules),
        available_mw=np.repeat(available_mw[:, None, :], periods, axis=1),
        probabilities=probabilities,
        period_h=period_h or site.planning.period_h,
    )


def _distinct(
    draw: Callable[[int], Floats], count: int, farms: Sequence[str], period_h: float
) -> Scenarios:
    """Calm and full power recur. A repeat adds to its scenario's probability, and drawing goes on.

    Wind that hardly varies, or a site without farms, gives fewer scenarios than were asked for.
    """
    draws = draw(count)
    first, which = np.zeros(1, dtype=np.intp), np.zeros(count, dtype=np.intp)
    for rounds_left in reversed(range(_DRAWING_ROUNDS if farms else 0)):
        rows = np.ascontiguousarray(draws).reshape(len(draws), -1)
        keys = rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) >= count or not rounds_left or draws.size > 2 * MAX_VALUES:
            break
        needed = 2 * (count - len(first)) * len(draws) // len(first) + 16
        draws = np.concatenate([draws, draw(min(needed, len(draws) + 16))])
    kept = np.argsort(first)[:count]
    repeats = np.bincount(which[: first[kept[-1]] + 1 if len(kept) == count else None])[kept]
    return Scenarios(
        farms=tuple(farms),
        available_mw=draws[first[kept]],
        probabilities=repeats / repeats.sum(),
        period_h=period_h,
    )


def _check_levels(count: int, least: int) -> None:
    if not least <= count <= MAX_LEVELS:
        raise InputError.at("scenarios", f"needs {least} to {MAX_LEVELS:,} levels, not {count}")


def _check_size(count: int, periods: int, farms: int) -> None:
    if count < 1 or not 1 <= periods <= MAX_PERIODS:
        raise InputError.at(
            "scenarios", f"needs a scenario or more, and 1 to {MAX_PERIODS} periods"
        )
    if count * periods * max(farms, 1) > MAX_VALUES:
        cause = f"scenarios times periods times farms may be {MAX_VALUES:,} at most; ask for fewer"
        raise InputError.at("scenarios", cause)
