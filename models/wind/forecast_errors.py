"""How far the wind strays from its forecast, and how alike the errors of farms and hours are."""

from dataclasses import dataclass, replace

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.errors import InputError
from gridhelm.models.grid.site import Site
from gridhelm.models.wind.farms import farm_winds


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class ForecastErrors:
    """Actual less forecast power. Hours correlate as in a first-order autoregression."""

    farms: tuple[str, ...]
    ratings_mw: Floats
    deviation: Floats  # standard, as a share of each farm's rating
    farm_correlation: Floats  # by farm and farm
    hour_correlation: float

    def covariance_mw2(self, periods: int = 1, period_h: float = 1.0) -> Floats:
        """Row and column `period * len(farms) + farm`."""
        deviation_mw = self.deviation * self.ratings_mw
        farms = self.farm_correlation * np.outer(deviation_mw, deviation_mw)
        return np.kron(self._period_correlation(periods, period_h), farms).astype(float)

    def scores(self, rng: np.random.Generator, count: int, periods: int, period_h: float) -> Floats:
        """Standard normal draws with these correlations, by draw, period and farm."""
        white = rng.standard_normal((count, periods, len(self.farms)))
        return self._period_factor(periods, period_h) @ white @ _root(self.farm_correlation).T

    def pooled(self) -> tuple[float, float]:
        """One deviation for all farms, and one correlation for any two."""
        pairs = self.farm_correlation[np.triu_indices(len(self.farms), 1)]
        correlation = max(float(pairs.mean()), 0.0) if len(pairs) else 0.0
        return float(np.sqrt(np.mean(self.deviation**2))), correlation

    def at_site(self, site: Site, place: str = "forecast errors") -> "ForecastErrors":
        """The same shares of the site's ratings: farm by farm, or pooled if no name is shared."""
        deviation, correlation = self.pooled()
        if len(self.farms) == 1:
            correlation = site.planning.farm_correlation
        pooled = _alike(site, deviation, correlation, self.hour_correlation)
        missing = [farm for farm in pooled.farms if farm not in self.farms]
        if len(missing) == len(pooled.farms):
            return pooled
        if missing:
            raise InputError.at(
                place, f"has some farms of {site.name}, but not {', '.join(missing)}"
            )
        order = [self.farms.index(farm) for farm in pooled.farms]
        matrix = self.farm_correlation[np.ix_(order, order)]
        return replace(pooled, deviation=self.deviation[order], farm_correlation=matrix)

    def _period_correlation(self, periods: int, period_h: float) -> Floats:
        apart = np.abs(np.subtract.outer(np.arange(periods), np.arange(periods)))
        return np.asarray(self.hour_correlation ** (apart * float(period_h)))

    def _period_factor(self, periods: int, period_h: float) -> Floats:
        factor = np.tril(self._period_correlation(periods, period_h))
        factor[:, 1:] *= np.sqrt(1 - self.hour_correlation ** (2 * period_h))
        return factor


def site_errors(site: Site) -> ForecastErrors:
    """The errors that the site's three figures describe."""
    figures = site.planning
    return _alike(site, figures.forecast_error, figures.farm_correlation, figures.hour_correlation)


def _alike(site: Site, deviation: float, of_farms: float, of_hours: float) -> ForecastErrors:
    farms = farm_winds(site)
    correlation = np.full((len(farms), len(farms)), float(of_farms))
    np.fill_diagonal(correlation, 1.0)
    return ForecastErrors(
        farms=tuple(farm.name for farm in farms),
        ratings_mw=np.array([farm.rating_mw for farm in farms], dtype=float),
        deviation=np.full(len(farms), float(deviation)),
        farm_correlation=correlation,
        hour_correlation=of_hours,
    )


def _root(correlation: Floats) -> Floats:
    """The symmetric root is unique, so a seed gives the same draws with any LAPACK."""
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray((vectors * np.sqrt(values.clip(0))) @ vectors.T)
