from itertools import islice

import numpy as np
import pytest
from scipy.stats import weibull_min

from gridhelm.simulators.weather import power_curve, weather_steps


def series(site, steps, step_s=3600.0, seed=0):
    return np.array([step.inputs for step in islice(weather_steps(site, step_s, seed), steps)])


@pytest.fixture(scope="module")
def years(site):
    return series(site, 365 * 24 * 3)


def test_a_seed_repeats_and_starts_at_the_nominal_wind(site, nominal):
    first = series(site, 20)
    np.testing.assert_array_equal(first, series(site, 20))
    assert not np.array_equal(first, series(site, 20, seed=1))
    np.testing.assert_allclose(first[0, :3], nominal[:3])


def test_the_power_curve():
    output = power_curve(np.array([0.0, 3.0, 7.5, 12.0, 25.0, 26.5, 40.0]))
    np.testing.assert_allclose(output, [0, 0, 0.232143, 1, 1, 0.5, 0], atol=1e-6)


def test_wind_has_the_yield_of_its_climate_and_is_correlated(site, years):
    wind = years[:, :3] / [farm.rating_mw for farm in site.grid.farms]
    speeds = weibull_min(2.2, scale=11.0).ppf(np.linspace(0.0005, 0.9995, 1000))
    assert wind.mean() == pytest.approx(power_curve(speeds).mean(), abs=0.04)
    assert 0.65 < np.corrcoef(wind[:, 0], wind[:, 1])[0, 1] < 0.85
    assert np.corrcoef(wind[1:, 0], wind[:-1, 0])[0, 1] > 0.9
    assert abs(np.corrcoef(wind[120:, 0], wind[:-120, 0])[0, 1]) < 0.1


def test_load_has_a_daily_shape_and_all_stays_inside_the_axes(site, years):
    by_hour = np.roll(years[:, 3].reshape(-1, 24).mean(axis=0), 6)
    assert (by_hour.argmin(), by_hour.argmax()) == (4, 18)
    low, high = np.array([(axis.values[0], axis.values[-1]) for axis in site.axes]).T
    assert ((low <= years) & (years <= high)).all(axis=1).mean() > 0.99
