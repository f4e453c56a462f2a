import numpy as np
import pytest
from scipy import stats

from gridhelm.models.errors import InputError
from gridhelm.models.wind.estimation import estimate_errors
from gridhelm.models.wind.fitting import fit_speeds


def speeds(shape, scale, count=5000):
    return scale * np.random.default_rng(1).weibull(shape, count)


@pytest.mark.parametrize(("shape", "scale"), [(0.8, 2), (2, 9), (3.5, 14), (12, 30)])
def test_fits_agree_with_scipy(shape, scale):
    measured = speeds(shape, scale)
    fits = fit_speeds(measured, calm_ms=0)
    theirs, ours = stats.weibull_min.fit(measured, floc=0), fits.weibull.distribution
    assert (ours.shape, 0, ours.scale_ms) == pytest.approx(theirs, rel=1e-4)
    sigma = stats.rayleigh.fit(measured, floc=0)[1]
    assert fits.rayleigh.distribution.scale_ms == pytest.approx(sigma * np.sqrt(2), rel=1e-5)
    distance = stats.kstest(measured, "weibull_min", theirs).statistic
    assert fits.weibull.ks_distance == pytest.approx(distance, abs=1e-4)
    assert fits.better == ("rayleigh" if shape == 2 else "weibull")


@pytest.mark.parametrize("calm_share", [0, 0.3])
def test_calms_and_gaps_do_not_bend_the_fit(calm_share):
    measured = speeds(1.7, 5, 40_000)
    measured[measured < 1] = 0  # a stalled anemometer
    measured[: int(calm_share * len(measured))] = 0
    fits = fit_speeds(np.append(measured, [np.nan, -999, 9999]), calm_ms=1)
    wind = fits.weibull.distribution
    assert (wind.shape, wind.scale_ms) == pytest.approx((1.7, 5), rel=0.015)
    assert wind.calm_share == pytest.approx(calm_share, abs=0.005)
    assert (fits.gaps, fits.impossible) == (1, 2)


@pytest.mark.parametrize("measured", [[], [0] * 50, [7] * 50, [3, 4, 5]])
def test_too_little_to_fit(measured):
    with pytest.raises(InputError, match="a fit needs"):
        fit_speeds(np.array(measured, dtype=float))


@pytest.mark.parametrize("step_h", [1, 3])
def test_known_errors_are_recovered_across_gaps(step_h):
    rng = np.random.default_rng(2)
    shares = rng.multivariate_normal([0, 0], [[1, -0.4], [-0.4, 1]], 30_000)
    for k in range(1, len(shares)):
        shares[k] = 0.8 * shares[k - 1] + 0.6 * shares[k]
    actual = (50 + shares * [10, 5])[::step_h]
    actual[::7, 0] = np.nan
    times_s, forecast = 3600.0 * step_h * np.arange(len(actual)), np.full_like(actual, 50)
    errors = estimate_errors("ab", times_s, forecast, actual, np.array([100, 200])).errors
    assert errors.deviation == pytest.approx([0.1, 0.025], rel=0.03)
    assert errors.farm_correlation[0, 1] == pytest.approx(-0.4, abs=0.03)
    assert errors.hour_correlation == pytest.approx(0.8, abs=0.015)
