import numpy as np
import pytest

from gridhelm.lookup import answers
from gridhelm.lookup.rows import Row
from gridhelm.models.grid.sources import load_site
from gridhelm.models.grid.variant import AS_FILED
from gridhelm.models.problems import best_effort


class Panic(BaseException):
    pass


def panic(*_):
    raise Panic


@pytest.mark.parametrize("best_margin", [panic, lambda *_: None])
def test_a_panic_in_the_advice_is_a_solver_failure_and_no_advice(monkeypatch, best_margin):
    site = load_site("ieee30")
    hole = Row(np.array([point.nominal for point in site.inputs]), None, "infeasible")
    rows = iter([Row(hole.inputs, None, "solver error: Panic"), Row(hole.inputs, np.zeros(1))])
    monkeypatch.setattr(best_effort, "best_margin", best_margin)
    monkeypatch.setattr(answers, "dispatcher_of", lambda site: None)
    monkeypatch.setattr(answers, "solve_row", lambda *_: next(rows))
    answer = answers.advised(site, AS_FILED, hole)
    assert answer.row.solver_failed
    assert (answer.best_effort, answer.shed_mw) == (None, None)
