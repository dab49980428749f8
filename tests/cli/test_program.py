import subprocess
import sys
from dataclasses import fields, replace

import numpy as np
import pytest

from dcp_jax import native
from dcp_jax.cli.formats import as_rows, csv_text, json_text, markdown_table, percent, print_table
from dcp_jax.cli.program import folder_name
from dcp_jax.runs import Run, RunWriter
from dcp_jax.training import TrainConfig


def test_help_lists_the_commands_and_neither_it_nor_bounding_loads_a_heavy_package():
    program = """
import sys
from dcp_jax.cli import main
try:
    main([])
finally:
    assert not {"flax", "orbax", "casadi", "matplotlib"} & set(sys.modules)
    import dcp_jax.cli.bound
    assert not {"optax", "casadi", "clarabel", "matplotlib", "h5py", "pandas"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    commands = "train bound dispatch certify screen evaluate sweep solve sample info"
    assert all(f"\n    {name} " in done.stdout for name in commands.split())


def test_bad_input_ends_in_a_message_and_no_traceback(tmp_path):
    command = [sys.executable, "-m", "dcp_jax", "info", tmp_path / "absent.m"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr.startswith("error: ") and "absent.m" in done.stderr
    assert "Traceback" not in done.stderr


def test_every_training_setting_is_a_flag(dcp):
    text = dcp("train", "--help").out
    assert all(f"--{field.name.replace('_', '-')}" in text for field in fields(TrainConfig))


@pytest.mark.parametrize("arguments", [["tarin"], ["solve"], ["solve", "ieee14", "--model", "dc"]])
def test_wrong_usage_exits_with_2(dcp, arguments):
    result = dcp(*arguments)
    assert (result.code, result.out) == (2, "")


@pytest.mark.parametrize(
    "command",
    [
        "bound run loads.csv --refine -1",
        "bound run loads.csv --refine 2000000",
        "bound run loads.csv --tolerance nan",
        "screen run --top 0",
        "train case.m --samples 2",
        "evaluate run --instances 0",
        "evaluate run --workers -1",
        "evaluate run --refine 5 2000000",
        "train case.m --gap-instances -1",
        "train case.m --steps 0",
        "sweep --cases case.m --workers -1",
        "sweep --cases case.m --seeds -1",
    ],
)
def test_a_flag_out_of_range_exits_with_2_before_any_file_is_read(dcp, command):
    result = dcp(*command.split())
    assert (result.code, result.out) == (2, "") and "must be" in result.err


@pytest.mark.parametrize("command", ["bound", "evaluate", "screen"])
def test_a_run_s_warnings_are_shown_once(dcp, run, tmp_path, command):
    trained, folder = Run.open(run), tmp_path / "run"
    grid = replace(trained.grid, origin=replace(trained.grid.origin, warnings=("a doubt",)))
    with RunWriter(folder, grid, trained.config, trained.splits) as writer:
        writer.checkpoint(100, {}, trained.metrics, trained.best())
    (loads := tmp_path / "loads.csv").write_text("pd_7,pd_12,qd_7,qd_12,cost\n60,90,-15,30,9000")
    result = dcp(command, folder, *["--dispatch", 0, "--loads"] * (command == "evaluate"), loads)
    assert result.code == 0, result.err
    assert result.err.count("small: a doubt") == result.err.count("training is unfinished") == 1


def test_the_version_names_the_cpu_path(dcp):
    result = dcp("--version")
    assert result.code == 0 and result.out.splitlines()[1] == f"completion: {native.describe()}"


def test_info(dcp, case):
    assert dcp("info", case, "--json").json["quadratic_costs"] == 1
    assert dcp("info", case, "--costs", "linear", "--json").json["quadratic_costs"] == 0
    assert "150.5 MW" in dcp("info", case).out


def test_solve(dcp, case):
    ac, sdp = (dcp("solve", case, "--model", model, "--json").json for model in ("ac", "sdp"))
    assert ac["status"] == "optimal" and ac["seconds"] > 0 and "certified_bound" not in ac
    assert 0.99 * ac["objective"] < sdp["certified_bound"] <= ac["objective"] * (1 + 1e-7)
    assert f"{ac['objective']:.4f} $/h" in dcp("solve", case).out


def test_an_infeasible_solve_gives_no_number(dcp, case, tmp_path):
    (tmp_path / "heavy.m").write_text(case.read_text().replace("90.5", "9050"))
    result = dcp("solve", tmp_path / "heavy.m", "--model", "soc", "--json").json
    assert (result["status"], result["objective"]) == ("infeasible", None)


@pytest.mark.parametrize(
    ("case", "name"),
    [
        ("goc500", "goc500"),
        ("../grids/north.v2.m", "north.v2"),
        ("/grids/north.MAT.gz", "north"),
        ("data/89_pegase/", "89_pegase"),
        ("data/89_pegase/case.json.gz", "89_pegase"),
    ],
)
def test_folder_name(case, name):
    assert folder_name(case) == name


def test_formats_keep_text_as_text_and_drop_what_is_not_finite():
    rows = [{"id": "=1|<b>", "x": np.float64("nan"), "ok": np.True_}]
    assert csv_text(rows) == "id,x,ok\n'=1|<b>,,true"
    assert "".join(json_text(rows).split()) == '[{"id":"=1|<b>","x":null,"ok":true}]'
    assert r"| =1\|\<b> |" in markdown_table(rows)


def test_a_table_by_columns_is_the_table_by_rows(capsys):
    columns = {
        "id": ("7", "-7", "=1+1", 'a,"b"', " x", "", "2024-01-01 00:00", "é\n;@", "a;=b"),
        "100%": np.array([0.1, -1e-300, np.nan, np.inf, 0, 1, 2, 3, 1e22]),
        "ok": np.arange(9) > 3,
        "count": np.arange(9),
        "mixed": [None, 1, 1.0, True, "-x", np.float64("nan"), np.int64(2), "", "1"],
    }
    for as_json, by_rows in ((False, csv_text), (True, json_text)):
        print_table(columns, as_json)
        assert capsys.readouterr().out == by_rows(as_rows(columns)) + "\n"


def test_percent():
    values = [21.062, 0.012345, 1e-5, -1e-9, 1670.4, np.nan]
    assert [*map(percent, values)] == ["21.1", "0.0123", "0.00001", "0.00000", "1670", "-"]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 80 GB")])
def test_running_out_of_memory_is_a_message(dcp, monkeypatch, error):
    def fail(arguments):
        raise error

    monkeypatch.setattr("dcp_jax.cli.info.main", fail)
    result = dcp("info", "ieee14")
    assert result.code == 1 and "out of memory" in result.err
