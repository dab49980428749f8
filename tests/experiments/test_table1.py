import shutil
from pathlib import Path

import pytest

from dcp_jax.errors import DcpError
from experiments.table1 import main

QUICK = ["--instances", "3", "--workers", "0"]


def cells(text, table=0):
    """{row's name: {heading: cell}} of one of the printed tables."""
    block = [block for block in text.split("\n\n") if block.startswith("|")][table]
    header, _, *lines = ([c.strip() for c in line.split("|")[1:-1]] for line in block.splitlines())
    return {name: dict(zip(header[1:], rest, strict=True)) for name, *rest in lines}


def test_labels_only_trains_nothing_and_shows_the_published_figures(case, capsys):
    main(["--cases", "ieee14", "--labels-only", "--baselines", "soc", *QUICK])
    table = cells(capsys.readouterr().out)
    assert table["ieee14, published"] == {"z*_SOC": "0.101 (0.009)"}
    assert float(table["ieee14"]["z*_SOC"].split()[0]) == pytest.approx(0.101, abs=0.03)
    assert len(list(Path("cache").glob("labels*/*/*/*.npz"))) == 6 and not Path("runs").exists()


def test_the_wide_table_has_the_optimum_with_bus_currents_on_other_loads(case, capsys):
    found = []
    for seed in "01":
        main(["--wide", "--cases", case, "--labels-only", "--test-seed", seed, *QUICK])
        found.append(cells(capsys.readouterr().out)["small"])
    assert list(found[0]) == ["z*_SDP+ with bus currents"]
    assert len(list(Path("cache").glob("labels*/*/*/*.npz"))) == 6


def test_only_missing_runs_are_trained(case, trained, capsys):
    flags = ["--cases", case, "--steps", "100", "--paper-steps", "50", *QUICK]
    main([*flags, "--variants", "default"])
    before = cells(capsys.readouterr().out)["small"]
    main([*flags, "--variants", "default", "soc", "paper"])
    text = capsys.readouterr().out
    assert [(c.preset, c.relaxation, c.steps) for c in trained] == [
        ("default", "sdp", 100),
        ("default", "soc", 100),
        ("paper", "sdp", 50),
    ]
    after = cells(text)["small"]
    assert list(after) == ["z*_SOC", "z*_SDP", "SOC proxy", "paper preset", "default", "cuts"]
    assert before.items() <= after.items()
    assert list(cells(text, 1)["small"]) == ["paper preset", "default", "cuts"]

    shutil.copytree("runs/table1/small/paper", "runs/table1/small/default-seed1")
    with pytest.raises(DcpError, match="default-seed1: holds a run with other preset, seed"):
        main([*flags, "--variants", "default", "--seeds", "1"])
