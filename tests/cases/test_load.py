"""Names, paths, .mat files and reports."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from dcp_jax.cases import load_case, read_case
from dcp_jax.cases.matlab import matfile
from dcp_jax.errors import DcpError
from dcp_jax.grid.storage import grid_differences
from dcp_jax.io.case_sizes import MAX_BYTES
from tests.cases.samples import TEXT, edited, mat, read, small


@pytest.mark.parametrize(
    ("name", "full"),
    [
        ("ieee14", "14_ieee"),
        ("IEEE57", "57_ieee"),
        ("14_ieee__sad", "14_ieee__sad"),
        ("ieee30__api", "30_ieee__api"),
        ("ieee_rts24", "24_ieee_rts"),
        ("case5_pjm", "5_pjm"),
        (Path("pegase89"), "89_pegase"),
        ("pglib_opf_case3_lmbd.m", "3_lmbd"),
    ],
)
def test_pglib_names(name, full):
    assert load_case(name).name == f"pglib_opf_case{full}"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("case30", "did you mean 30_as or 30_ieee"),
        ("ieee14__sda", "did you mean 14_ieee"),
        ("pegase1345", "pegase1354"),
        ("zzz", "names look like ieee14"),
        ("ieee14.m", "no such file$"),
        ("cases/ieee14", "no such file$"),
        ("", "not the name or path"),
        (14, "not int"),
    ],
)
def test_unknown_names(name, message):
    with pytest.raises(DcpError, match=message):
        load_case(name)


def test_goc500():
    facts = read_case("goc500").to_dict()
    assert [facts[key] for key in ("buses", "branches", "generators")] == [500, 728, 171]
    assert facts["load_mw"] == pytest.approx(17772.92)
    linear = load_case("goc500", costs="linear")
    assert grid_differences(load_case("goc500"), linear) == ["gen.cost.c2"]
    with pytest.raises(DcpError, match="costs must be"):
        load_case("goc500", costs="quadratic")


def test_a_file_wins_over_a_name_and_a_plain_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ieee14").write_text(TEXT)
    Path("ieee30").mkdir()
    assert (load_case("ieee14").n_bus, load_case("ieee30").n_bus) == (3, 30)
    with pytest.raises(DcpError, match="a folder without PGLearn's case"):
        load_case(tmp_path)


def test_the_name_is_the_stem(tmp_path):
    assert read(tmp_path, gzip.compress(TEXT.encode()), "north.v2.m.gz").grid.name == "north.v2"


@pytest.mark.parametrize("name", ["case.py", "net.p", "case.SAV"])
def test_other_formats_are_named(tmp_path, name):
    with pytest.raises(DcpError, match=r"never run|never loaded|PSS/E"):
        read(tmp_path, TEXT, name)


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "large.m").open("wb") as stream:
        stream.truncate(MAX_BYTES + 1)
    with pytest.raises(DcpError, match="larger than the limit"):
        load_case(tmp_path / "large.m")


def test_a_grid_shares_nothing_with_its_dict():
    case = {key: np.array(value) for key, value in small(version=2).items()}
    grid = load_case({"mpc": case})
    case["bus"][:] = 0
    assert grid_differences(grid, load_case(small())) == []


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("wrapped", [False, True])
def test_mat_files(tmp_path, compressed, wrapped):
    case = small(bus_name=np.array(["a", "bc", "é"], dtype=object), order={"state": "e"}, svc=[])
    case["gen"], case["branch"] = np.int16(case["gen"]), np.complex128(case["branch"])
    data = mat({"result": case} if wrapped else case, do_compression=compressed)
    report = read(tmp_path, data, "small.mat")
    assert grid_differences(report.grid, load_case(small())) == []
    assert report.left_out == ("labels and stored results: order",)
    assert report.grid.origin.bus_names == ("a", "bc", "é")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (mat({"mpc": small(A=scipy.sparse.eye(3).tocsc())}), "user constraints"),
        (mat({"mpc": edited("branch", 1, 5, 1j)}), "not complex numbers"),
        (mat({"mpc": edited("gen", 1, 1, 5)}), "gen row 1: the bus table has no such bus"),
        (mat({"a": small(), "b": small()}), "several cases"),
        (mat({"mpc": small()})[:-20], "damaged"),
        (mat({"mpc": small()}, do_compression=True)[:-4] + bytes(4), "damaged"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "-v7"),
    ],
    ids=range(7),
)
def test_bad_mat_files(tmp_path, data, message):
    with pytest.raises(DcpError, match=f"bad.mat: .*{message}"):
        read(tmp_path, data, "bad.mat")


def test_a_mat_file_unpacks_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(matfile, "MAX_BYTES", 10_000)
    with pytest.raises(DcpError, match="limit of 10,000 bytes unpacked"):
        read(tmp_path, mat({"x": np.zeros(2000)}, do_compression=True), "large.mat")


def test_a_report_is_text_and_json():
    report = read_case(edited("branch", 3, 11, 0, **{"odd\x1b[2J": 1}), costs="linear")
    facts = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert [facts[key] for key in ("branches", "thermal_limits", "load_mw")] == [2, 1, 150.5]
    assert str(report).splitlines()[-4:] == [
        "loads       2 (150.5 MW, 15 MVAr)",
        "applied     gencost row 1: quadratic cost term dropped",
        "left out    branch row 3: out of service",
        r"warning     fields outside the MATPOWER format, not read: 'odd\x1b[2J'",
    ]
