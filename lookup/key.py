"""The name of a table: a hash of everything that its rows are solved from, and of nothing else."""

import hashlib
import json
from dataclasses import fields, is_dataclass, replace

from gridhelm.models.grid.site import Site

# Raise this when the file's layout changes, or when the same site would get different rows.
FORMAT_VERSION = 1


def table_key(site: Site) -> str:
    """The same in every process, and whatever the site's timing, gateways and point names."""
    position = {point.name: k for k, point in enumerate(site.inputs)}
    solved_from = [
        FORMAT_VERSION,
        replace(site.grid, name=""),
        site.margin,
        site.ratings_under_stress,
        [(point.quantity, point.subject, point.nominal) for point in site.inputs],
        site.load_groups,
        [(c.device, c.setting, c.minimum, c.maximum, c.decimals) for c in site.channels],
        site.redispatch,
        sorted((position[axis.point], axis.values) for axis in site.axes),
        site.back_off,
        site.outages if site.secure_after_outages else (),
    ]
    return hashlib.sha256(json.dumps(_canonical(solved_from)).encode()).hexdigest()[:32]


def _canonical(value: object) -> object:
    if is_dataclass(value):
        return {f.name: _canonical(getattr(value, f.name)) for f in fields(value) if f.compare}
    if isinstance(value, list | tuple):
        return [_canonical(item) for item in value]
    if isinstance(value, int | float):
        return float(value) + 0.0  # 1 is 1.0, and -0.0 is 0.0
    return value
