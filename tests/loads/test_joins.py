"""Series of changes, joined to the loads by time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcp_jax.cases import load_case
from dcp_jax.errors import DcpError
from dcp_jax.loads import LoadFormat, read_loads, read_series
from dcp_jax.loads.times import step_hours
from tests.cases.samples import named

LOADS = "time,total\n2025-03-13 00:00,150\n2025-03-13 01:00,140\n2025-03-13 02:00,130\n"
GAS = "time,Gas\n2025-03-13 01:00,70\n"


@pytest.fixture
def join(tmp_path):
    def join(*series, loads=LOADS, **fields):
        entries = []
        for k, (field, text) in enumerate(series):
            (tmp_path / f"series{k}.csv").write_text(text)
            entries.append(f"{field}={tmp_path}/series{k}.csv")
        (tmp_path / "loads.csv").write_text(loads or "")
        return read_series(named(**fields), loads and tmp_path / "loads.csv", entries)

    return join


def test_files_are_joined_on_the_times_that_all_have(join, warned):
    wind = "Year,Month,Day,Period,Wind\n" + "".join(f"2025,3,13,{k},{k + 2}\n" for k in (4, 3, 2))
    status = "time,Gas,1\n2025-03-13T02:00:00,0,1\n2025-03-13T01:00:00,1,1\n2025-03-13T00:00,1,0\n"
    grid, loads = join(("pmax", wind), ("gen_status", status))
    assert grid.gen_ids.tolist() == [1, 2, 3]
    assert loads.ids == ("2025-03-13 01:00", "2025-03-13 02:00")
    assert_allclose(loads.pd.sum(axis=1), [1.4, 1.3])
    assert_allclose(loads.changes.pmax, [[2, 0.04, 1.2], [2, 0.05, 1.2]])
    assert_allclose(loads.changes.pmin, [[0.1, 0.04, 0], [0.1, 0.05, 0]])
    assert loads.changes.gen_status.tolist() == [[True, True, True], [True, True, False]]
    said = warned()
    for fact in ("out of service in the case", "lowers it", "kept the 2 of 3", "60 minutes each"):
        assert said.count(fact) == 1


@pytest.mark.parametrize(
    "text",
    [
        "time,Gas\n13.03.2025 01:00,70\n",
        "time,Gas\n3/13/2025 1:00 AM,70\n",
        ",3\n2025-03-13 01:00:00,70\n",
        "date,hour,pmax_3\n2025-03-13,0,60\n2025-03-13,1,70\n",
        "date,hour ending,pmax_Gas\n2025-03-13,2,70\n",
        "year;month;day;hour;minute;Gas (MW)\n2025;3;13;1;0;70\n",
    ],
)
def test_spellings_of_one_time(join, text):
    loads = join(("pmax", text))[1]
    assert (loads.ids[-1], loads.changes.pmax[-1, 1]) == ("2025-03-13 01:00", 0.7)


def test_offsets_are_applied_and_other_labels_are_compared_as_text(join):
    utc = LOADS.replace(":00,", ":00Z,")
    assert join(("pmax", "time,Gas\n2025-03-13 03:00+01:00,70\n"), loads=utc)[1].ids == (
        "2025-03-13 02:00Z",
    )
    loads = join(("smax", "id,NE\ndry,9\nwet,99\n"), loads="id,total\nwet,150\ndry,140\n")[1]
    assert_allclose(loads.changes.smax[:, 0], [0.99, 0.09])


def test_without_loads_each_time_has_the_nominal_load(join):
    grid, loads = join(("vmax", "time,East\n08:00,1.01\n08:30,1.02\n"), loads=None)
    assert_allclose(loads.pd, [grid.pd] * 2)
    assert_allclose(loads.changes.vmax[:, 1], [1.01, 1.02])
    assert step_hours(loads.ids, loads.time_columns) == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,Gas\n2024-03-13 01:00,70\n", "shares no time"),
        (GAS + "2025-03-13 1:00,60\n", "twice"),
        ("time,Gas\n2025-03-13 01:00+01:00,70\n", "an offset from UTC"),
        ("time,Gas\n2025-03-13,70\n", "spell them alike"),
        ("time,Gas\n2025-03-13 01:00,70\n2025-03-13 24:00,70\n", "end at 24:00"),
        ("time,Gas\n03/04/2025 01:00,70\n", "the day or the month may come first"),
        ("date,hour,Gas\n2025-03-13,1,70\n", "two readings"),
        ("date,period,Gas\n2025-03-13,1,70\n2025-03-13,288,70\n" + "2025-03-14,999,7\n", "periods"),
        (GAS + "soon,70\n", "not a time like"),
        ("Gas,Coal\n70,70\n", "no column holds a time"),
        ("time,Gas,Oil\n2025-03-13 01:00,70,1\n", "'Oil' is no time, and not the pmax"),
        ("time,pmin_Gas\n2025-03-13 01:00,70\n", "not the pmax"),
        ("time,Gas,3\n2025-03-13 01:00,70,70\n", "both generator 3"),
        ("time,7,30\n2025-03-13 01:00,70,70\n", "rows or their buses"),
        ("time,9\n2025-03-13 01:00,70\n", "generator 9 cannot be put in service"),
        ("time,Gas\n2025-03-13 01:00,\n", "empty"),
        ("Output in kW\n" + GAS, "the title says 'kW'"),
    ],
)
def test_refusals(join, text, message):
    with pytest.raises(DcpError, match=message):
        join(("pmax", text))


def test_files_may_not_contradict_each_other(join):
    with pytest.raises(DcpError, match=r"both give the pmax of generator 3 \(Gas\)"):
        join(("pmax", GAS), ("pmax", GAS.replace("70", "60")))
    with pytest.raises(DcpError, match="both give the pmax"):
        join(("pmax", GAS), loads="time,total,pmax_3\n2025-03-13 01:00,150,60\n")
    with pytest.raises(DcpError, match="no output lies between pmin and pmax"):
        join(("pmax", GAS), ("pmin", GAS.replace("70", "80")))
    with pytest.raises(DcpError, match=r"counts its rows from 0, and .* from 1"):
        join(("pmax", "id,Gas\n0,70\n1,60\n"), loads="total\n150\n140\n")


def test_a_grid_that_is_already_read_gains_no_unit(join, tmp_path):
    join(("pmax", GAS.replace("Gas", "Wind")))
    series = LoadFormat(series=(f"pmax={tmp_path}/series0.csv",))
    with pytest.raises(DcpError, match="generator 2, which this grid has out of service"):
        read_loads(tmp_path / "loads.csv", load_case(named()), series)
    with pytest.raises(DcpError, match="FIELD=FILE"):
        LoadFormat(series=("wind.csv",))


def test_a_series_far_from_the_cases_limits_is_doubted(join, warned):
    assert np.isclose(join(("pmax", GAS.replace("70", "0.5")))[1].changes.pmax[0, 1], 0.005)
    assert "is it in MW?" in warned()
