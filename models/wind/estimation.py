"""Forecast errors estimated from what was forecast and what came."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridhelm.models.arrays import Floats
from gridhelm.models.errors import InputError
from gridhelm.models.wind.forecast_errors import ForecastErrors

LEAST_HOURS = 24
_HOUR_S = 3600


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class ErrorEstimate:
    errors: ForecastErrors
    bias: Floats  # the mean error, as a share of each farm's rating
    hours: int


def hourly_means(times_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The start of each hour that has rows, and each column's mean in it, or NaN."""
    hours, which = np.unique(times_s // _HOUR_S, return_inverse=True)
    sums, counts = np.zeros((2, len(hours), values.shape[1]))
    np.add.at(sums, which, np.nan_to_num(values))
    np.add.at(counts, which, ~np.isnan(values))
    return hours * _HOUR_S, sums / np.where(counts > 0, counts, np.nan)


def estimate_errors(
    farms: Sequence[str],
    times_s: Floats,
    forecast_mw: Floats,
    actual_mw: Floats,
    ratings_mw: Floats,
) -> ErrorEstimate:
    """From the hours with values for all farms. The series are by time and farm.

    Plans are centred on the forecast, so the deviation is taken about zero and includes any bias.
    """
    starts_s, shares = hourly_means(times_s, (actual_mw - forecast_mw) / ratings_mw)
    whole = ~np.isnan(shares).any(axis=1)
    starts_s, shares = starts_s[whole], shares[whole]
    if len(shares) < LEAST_HOURS:
        cause = f"{len(shares)} hours have both for every farm; an estimate needs {LEAST_HOURS}"
        raise InputError.at("forecast and actual power", cause)
    spread = shares.std(axis=0)
    scores = (shares - shares.mean(axis=0)) / np.where(spread > 1e-12, spread, np.inf)
    correlation = (scores.T @ scores / len(scores)).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    errors = ForecastErrors(
        farms=tuple(farms),
        ratings_mw=np.asarray(ratings_mw, dtype=float),
        deviation=np.sqrt(np.mean(shares**2, axis=0)),
        farm_correlation=correlation,
        hour_correlation=_hour_correlation(starts_s, scores),
    )
    return ErrorEstimate(errors=errors, bias=shares.mean(axis=0), hours=len(shares))


def _hour_correlation(starts_s: Floats, scores: Floats) -> float:
    """Over all farms, from neighbouring rows that are the series' usual step apart."""
    steps_s = np.diff(starts_s)
    values_s, counts = np.unique(steps_s, return_counts=True)
    step_s = values_s[counts.argmax()]
    before, after = scores[:-1][steps_s == step_s], scores[1:][steps_s == step_s]
    size = np.sqrt(np.sum(before**2) * np.sum(after**2)) or 1.0
    return float(np.clip(np.sum(before * after) / size, 0, 1) ** (_HOUR_S / step_s))
