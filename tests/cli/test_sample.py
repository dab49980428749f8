import numpy as np
import pytest

from dcp_jax import load_case
from dcp_jax.cli import main, sample
from dcp_jax.loads import load_envelope, read_loads, sample_splits


def sampled(folder, capsys, *flags):
    assert main(["sample", "ieee14", *flags]) == 0
    (folder / "loads.csv").write_text(capsys.readouterr().out)
    loads = read_loads(folder / "loads.csv", load_case("ieee14"))
    assert capsys.readouterr().err == ""
    return loads


def test_rows_read_back_within_the_training_range(tmp_path, capsys, monkeypatch):
    loads = sampled(tmp_path, capsys, "--count", "25")
    assert loads.ids == tuple(map(str, range(1, 26))) and loads.changes is None
    assert (
        load_envelope(sample_splits(load_case("ieee14")).train).contains(loads.pd, loads.qd).all()
    )
    monkeypatch.setattr(sample, "_VALUES_PER_BLOCK", 100)
    assert np.array_equal(sampled(tmp_path, capsys).pd, loads.pd[:10])
    assert not np.array_equal(sampled(tmp_path, capsys, "--seed", "1").pd, loads.pd[:10])


def test_changes_read_back(tmp_path, capsys):
    changes = sampled(tmp_path, capsys, "--vary", "outages", "limits", "costs").changes
    assert changes.given.keys() == {"branch_status", "gen_status", "pmax", "cost_factor"}
    assert (changes.pmax[:, 0] / load_case("ieee14").gen.pmax[0]).tolist() == pytest.approx(
        [0.9] * 10, abs=0.1
    )


@pytest.mark.parametrize("flags", ["--count 0", "--seed -1", "--load-range 1 0.5"])
def test_flags_out_of_range(flags, capsys):
    try:
        code = main(["sample", "ieee14", *flags.split()])
    except SystemExit as stop:
        code = stop.code
    assert code == 2 and flags.split()[0] in capsys.readouterr().err
