"""A site with points and channels but no grid, for the parts that only pass messages."""

from gridhelm.models.grid.site import Channel, Point, Quantity, Setting, Site


def _point(name, quantity, subject):
    return Point(
        name=name, quantity=quantity, subject=subject, unit="MW", nominal=50, minimum=0, maximum=100
    )


def _channel(device, setting, gateway):
    limits = {"minimum": 0, "maximum": 100, "ramp_per_s": 1, "decimals": 2}
    return Channel(device=device, setting=setting, gateway=gateway, **limits)


CHANNELS = (
    _channel("wf1", Setting.WIND_LIMIT, "sea"),
    _channel("g1", Setting.POWER, "main"),
    _channel("g1", Setting.AC_VOLTAGE, "main"),
)
WIRED_SITE = Site(
    name="wired",
    grid=None,
    margin=0.1,
    points=(
        _point("wind", Quantity.AVAILABLE_WIND, "wf1"),
        _point("meter", Quantity.POWER, "g1"),
        _point("load", Quantity.LOAD, "all"),
        *(_point(f"{c.name}.now", Quantity.READ_BACK, c.name) for c in reversed(CHANNELS)),
    ),
    load_groups=(),
    channels=CHANNELS,
    redispatch=(),
    wind_rules=(),
)
