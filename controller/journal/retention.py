"""How much of the past a journal keeps, and the cut that holds it to that."""

import sqlite3
from dataclasses import dataclass
from math import inf

_SLICE = 2000  # records at one go, so that no decision waits long behind a cut
_SPARE_PAGES = 256  # left free for new records; any more go back to the file system


@dataclass(frozen=True, kw_only=True)
class Retention:
    max_age_s: float = 90 * 86400.0
    max_bytes: int = 2_000_000_000


def trim(db: sqlite3.Connection, retention: Retention, now_s: float) -> bool:
    """Drop a little of what is beyond the limits, and say whether there may be more to do.

    Records go from one checkpoint to the next, so that all that stays can be replayed.
    """
    pages, free, page_bytes = db.execute(
        "SELECT * FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
    ).fetchone()
    if free > _SPARE_PAGES:
        db.executescript(f"PRAGMA incremental_vacuum({_SPARE_PAGES})")
        if db.execute("PRAGMA freelist_count").fetchone()[0] < free:
            return True
    too_large = (pages - free) * page_bytes > retention.max_bytes
    oldest_s = inf if too_large else now_s - retention.max_age_s
    first = db.execute("SELECT id, at_s FROM records ORDER BY id LIMIT 1").fetchone()
    if first is None or first[1] >= oldest_s:
        return False
    cut = db.execute(
        "SELECT id FROM records WHERE id > ? AND kind = 'checkpoint' ORDER BY id LIMIT 1",
        (first[0],),
    ).fetchone()
    if cut is None:
        return _thin_out(db, oldest_s)
    is_long = cut[0] - first[0] > _SLICE
    return (is_long and _thin_out(db, oldest_s, cut[0])) or _cut_before(db, cut[0], oldest_s)


def _cut_before(db: sqlite3.Connection, checkpoint: int, oldest_s: float) -> bool:
    # From the back: whatever is left meanwhile still starts with its checkpoint.
    doomed = "SELECT id, at_s FROM records WHERE id < ? ORDER BY id DESC LIMIT ?"
    if db.execute(doomed, (checkpoint, 1)).fetchone()[1] >= oldest_s:
        return False
    db.execute(f"DELETE FROM records WHERE id IN (SELECT id FROM ({doomed}))", (checkpoint, _SLICE))
    db.execute("DELETE FROM sites WHERE used_by < (SELECT min(id) FROM records)")
    return True


def _thin_out(db: sqlite3.Connection, oldest_s: float, before: float = inf) -> bool:
    """A standby decides nothing, so it may fill a journal without any checkpoint to cut at."""
    deleted = db.execute(
        "DELETE FROM records WHERE id IN (SELECT id FROM (SELECT id, at_s FROM records"
        " WHERE id < ? AND kind NOT IN ('checkpoint', 'decision', 'answer') ORDER BY id LIMIT ?)"
        " WHERE at_s < ?)",
        (before, _SLICE // 20, oldest_s),
    )
    return deleted.rowcount > 0
