import pytest

from gridhelm.lookup.rows import solve_row
from gridhelm.models.grid.site_model import SiteModel
from gridhelm.models.grid.sources import load_site


@pytest.fixture(scope="package")
def site():
    return load_site("ieee30")


@pytest.fixture(scope="package")
def nominal(site):
    return SiteModel(site).nominal_inputs


@pytest.fixture(scope="package")
def secure_setpoints(site, nominal):
    return solve_row(site, nominal).setpoints
