"""Plans for ieee30, as a market might send them."""

from datetime import UTC, datetime

USUAL_MW = {"g1": 116, "g2": 35, "g5": 18, "g8": 11, "g11": 11, "g13": 13}


def period(start_s, duration_s=3600, wind=None, **changes):
    """Each keyword is a unit, with what differs from its usual schedule."""
    units = {name: {"p_mw": mw} | changes.get(name, {}) for name, mw in USUAL_MW.items()}
    start = datetime.fromtimestamp(start_s, UTC).isoformat()
    return {"start": start, "duration_s": duration_s, "units": units, "wind": wind or {}}


def document(*periods, planner="market"):
    return {"schema": 1, "site": "ieee30", "planner": planner, "periods": list(periods)}
