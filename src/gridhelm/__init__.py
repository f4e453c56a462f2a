"""Verified, stability-constrained setpoints for AC grids with multi-terminal HVDC.

The names in `__all__` are the public Python API. Every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "FlowResult",
    "Grid",
    "InputError",
    "MarginResult",
    "OpfResult",
    "Site",
    "Status",
    "load_site",
    "loading_margin",
    "optimal_dispatch",
    "power_flow",
    "read_case",
    "write_case",
]

_HOMES = {
    "FlowResult": "models.studies.results",
    "Grid": "models.grid.elements",
    "InputError": "models.errors",
    "MarginResult": "models.studies.margin",
    "OpfResult": "models.studies.opf",
    "Site": "models.grid.site",
    "Status": "models.status",
}

if TYPE_CHECKING:
    from gridhelm._api import (
        load_site,
        loading_margin,
        optimal_dispatch,
        power_flow,
        read_case,
        write_case,
    )
    from gridhelm.models.errors import InputError
    from gridhelm.models.grid.elements import Grid
    from gridhelm.models.grid.site import Site
    from gridhelm.models.status import Status
    from gridhelm.models.studies.margin import MarginResult
    from gridhelm.models.studies.opf import OpfResult
    from gridhelm.models.studies.results import FlowResult
else:

    def __getattr__(name: str) -> object:
        """Import on first use, so that the command line starts at once."""
        if name not in __all__:
            raise AttributeError(f"module 'gridhelm' has no attribute {name!r}")
        return getattr(import_module(f"gridhelm.{_HOMES.get(name, '_api')}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
