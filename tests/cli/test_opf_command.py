import json

import pytest
from click.testing import CliRunner

from gridhelm.cli import cli
from tests.support import pypower_peer


def opf(*arguments):
    return CliRunner().invoke(cli, ["opf", *map(str, arguments)])


def test_json_and_export_of_a_case(matpower_cases, tmp_path):
    run = opf(matpower_cases / "case9.m", "--json", "--export", tmp_path / "out.m")
    result = json.loads(run.stdout)
    assert (run.exit_code, result["status"]) == (0, "solved")
    assert result["objective"] == pytest.approx(5296.69, abs=0.01)  # as MATPOWER's runopf prints
    assert result["lower_bound"] <= result["objective"]
    assert result["solve_seconds"] > 0
    assert result["buses"][0]["price_per_mwh"] == pytest.approx(24.756, abs=0.005)
    peer = pypower_peer.solve(pypower_peer.read_tables(tmp_path / "out.m"))
    assert peer["bus"][:, 7] == pytest.approx([bus["vm_pu"] for bus in result["buses"]], abs=1e-5)


def test_a_site_gets_its_own_objective_and_margin():
    run = opf("ieee30")
    assert run.exit_code == 0
    assert "curtailment at a margin of 0.2" in run.stdout
    assert run.stderr == ""


def test_each_objective_wins_on_its_own_measure():
    cheapest, leanest = (
        json.loads(opf("ieee30", "--objective", name, "--json").stdout)
        for name in ("cost", "losses")
    )
    assert leanest["objective"] == pytest.approx(leanest["losses_mw"], abs=1e-3)
    assert leanest["losses_mw"] < cheapest["losses_mw"] - 1


def test_no_solution_exits_with_one_and_exports_nothing(matpower_cases, tmp_path):
    run = opf(matpower_cases / "case9.m", "--margin", 3, "--json", "--export", tmp_path / "out.m")
    assert (run.exit_code, json.loads(run.stdout)["status"]) == (1, "infeasible")
    assert not (tmp_path / "out.m").exists()


def test_a_bad_margin_exits_with_two():
    run = opf("ieee30", "--margin", -1)
    assert run.exit_code == 2
    assert "margin: must be a fraction" in run.stderr
