"""A row of a dispatch table, and how one is solved."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

from gridhelm.models.arrays import Floats
from gridhelm.models.flow.site_check import SiteCheck
from gridhelm.models.grid.site import Site
from gridhelm.models.grid.site_model import SiteModel

if TYPE_CHECKING:
    from gridhelm.models.problems.site_dispatch import SiteDispatcher

CACHED_SITES = 4
_SOLVER_ERROR = "solver error"
_TOO_LIGHT = "the load is too light for the units in service"


@dataclass(frozen=True, eq=False, slots=True)
class Row:
    """The setpoints for one vector of inputs. A hole has none, and a reason instead."""

    inputs: Floats
    setpoints: Floats | None
    reason: str = ""

    @property
    def solver_failed(self) -> bool:
        """Such a row says nothing about whether a solution exists."""
        return self.reason.startswith(_SOLVER_ERROR)

    @property
    def load_too_light(self) -> bool:
        return self.reason.startswith(_TOO_LIGHT)


def solve_row(site: Site, inputs: Floats, stressed: bool = True) -> Row:
    """Dispatch the site, and keep the result if it passes the exact check as it is published.

    Without `stressed`, both the dispatch and the check ignore the loading margin.
    """
    try:
        return _solver(_without_axes(site), stressed).solve(inputs)
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in Clarabel's Rust code is not an Exception.
        return failed_row(inputs, error)


def failed_row(inputs: Floats, error: BaseException) -> Row:
    _solver.cache_clear()  # The error may have left a solver half updated.
    return Row(inputs, None, f"{_SOLVER_ERROR}: {type(error).__name__}: {error}")


def dispatcher_of(site: Site) -> "SiteDispatcher":
    """The one that `solve_row` keeps for this site."""
    return _solver(_without_axes(site), True).dispatcher


def _without_axes(site: Site) -> Site:
    """An outage's table and its re-solves differ only in these, and can share one problem."""
    return replace(site, axes=())


class _RowSolver:
    def __init__(self, site: Site, stressed: bool) -> None:
        # Only workers pay for importing cvxpy.
        from gridhelm.models.problems.site_dispatch import SiteDispatcher

        self._model = SiteModel(site)
        self.dispatcher = SiteDispatcher(site, stressed=stressed)
        self._margin = site.margin if stressed else 0.0

    def solve(self, inputs: Floats) -> Row:
        from gridhelm.models.problems.light_load import lightest_dispatch

        if (lightest := lightest_dispatch(self.dispatcher, inputs)) is not None:
            return self._checked(inputs, lightest, _TOO_LIGHT)
        dispatch = self.dispatcher.solve(inputs)
        if dispatch.setpoints is None:
            return Row(inputs, None, f"{dispatch.status}: {dispatch.reason}")
        return self._checked(inputs, dispatch.setpoints, "failed the exact check")

    def _checked(self, inputs: Floats, dispatched: Floats, or_else: str) -> Row:
        model = self._model
        setpoints = model.rounded(dispatched)
        # A new check has no warm start, so a row does not depend on the rows before it.
        verdict = SiteCheck(model, self._margin).check(model.settings(inputs, setpoints))
        if not verdict.secure:
            return Row(inputs, None, f"{or_else}: {verdict.reason}")
        return Row(inputs, setpoints)


_solver = lru_cache(maxsize=CACHED_SITES)(_RowSolver)
