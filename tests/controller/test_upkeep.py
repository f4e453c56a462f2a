import asyncio

import numpy as np
import pytest

from gridhelm.controller.upkeep import Upkeep, nearest_first
from gridhelm.lookup.rows import Row
from gridhelm.lookup.store import open_table
from gridhelm.models.errors import InputError
from gridhelm.models.grid.sources import load_site


def test_the_order_of_building_follows_the_present_state():
    present = [np.array([10.0, 7.0])]
    nodes = np.array([[0.0, 7.0], [10.0, 7.0], [20.0, 7.0], [30.0, 7.0]])
    order = nearest_first(nodes, lambda: present[0])
    assert next(order)[0] == 10
    present[0] = np.array([28.0, 7.0])
    assert [node[0] for node in order] == [30, 20, 0]


def test_a_file_is_no_state_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="state folder"):
        Upkeep(load_site("ieee30"), tmp_path / "file")


def test_a_failed_save_is_an_alarm_until_one_succeeds(tmp_path):
    site, folder = load_site("ieee30"), tmp_path / "state"
    upkeep = Upkeep(site, folder)
    upkeep.table.add(Row(upkeep.table.pending()[0], None, "infeasible"))
    folder.rmdir()
    folder.touch()
    asyncio.run(upkeep.save())
    assert [condition.name for condition in upkeep.conditions()] == ["table_not_saved"]
    folder.unlink()
    asyncio.run(upkeep.save())
    assert not list(upkeep.conditions())
    assert len(open_table(site, folder)) == 1
