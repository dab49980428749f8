"""The layouts and file kinds that load series come in."""

import csv
import datetime
import io
import re
import sys
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from dcp_jax.errors import DcpError
from dcp_jax.grid import Origin
from dcp_jax.io import checks
from dcp_jax.loads import LoadFormat, csv_body, read_loads, read_loads_with, sheets
from dcp_jax.loads.csv_body import Body
from tests.loads.mutations import mutants
from tests.random_grids import random_grid

# Buses 10, 20, ..., 80. Area 1 has 40 MW at bus 10; area 2 has 20 at bus 30 and 60 at bus 40.
GRID = replace(
    random_grid(0),
    pd=np.array([0.4, 0, 0.2, 0.6, 0, 0, 0, 0]),
    qd=np.array([0.1, 0, -0.05, 0, 0, 0, 0, 0]),
    origin=Origin(areas=(1, 1, 2, 2, 2, 3, 3, 3)),
)
FACTORS = np.array([[1.0], [0.875]])
TIMES = ("2025-03-01 00:00", "2025-03-01 01:00")
A, B = TIMES
MATRIX = "40,35\n0,0\n20,17.5\n60,52.5\n0,0\n0,0\n0,0\n0,0\n"
LONG = (
    f"{A},10,40,10\n{B},30,17.5,-4.375\n{A},30,20,-5\n{A},40,60,0\n{B},10,35,8.75\n{B},40,52.5,0\n"
)

# All hold the nominal load times FACTORS.
LAYOUTS = {
    "active only": (f"timestamp,pd_10,pd_30,pd_40\n{A},40,20,60\n{B},35,17.5,52.5\n", TIMES),
    "frame index": (f",pd_10,pd_30,pd_40\n{A},40,20,60\n{B},35,17.5,52.5\n", TIMES),
    "any name": (f"pd_10,pd_30,pd_40,when\n40,20,60,{A}\n35,17.5,52.5,{B}\n", TIMES),
    "bus numbers": (f"Time (UTC),10,30,40\n{A},40,20,60\n{B},35,17.5,52.5\n", TIMES),
    "float numbers": (f"time,10.0,30.0,40.0\n{A},40,20,60\n{B},35,17.5,52.5\n", TIMES),
    "margin": (f",,pd_10,pd_30,pd_40\n,{A},40,20,60\n,{B},35,17.5,52.5\n", TIMES),
    "serial dates": (",total\n45717,120\n45718,105\n", ("45717", "45718")),
    "total": ("date,time,Load (MW)\n2025-03-01,00:00,120\n2025-03-01,01:00,105\n", TIMES),
    "total alone": ("total\n120\n105.0\n", ("1", "2")),
    "total with q": ("id,pd,qd\na,120,5\nb,105,4.375\n", ("a", "b")),
    "areas": ("id,Area 2,area_1,total\na,80,40,120\nb,70,35,105\n", ("a", "b")),
    "regions": (
        "Year,Month,Day,Period,1,2\n2025,3,1,1,40,80\n2025,3,1,2,35,70.0\n",
        ("2025-03-01 1", "2025-03-01 2"),
    ),
    "long": ("time,bus,P (MW),Q (MVAr)\n" + LONG, TIMES),
    "long areas": ("scenario,area,mw\n7,1,40\n7,2,80\n8,2,70\n8,1,35.0\n", ("7", "8")),
    "long ranks": (
        "load_scenario,load,p_mw\n0,0,40\n0,2,20\n0,3,60\n1,0,35\n1,2,17.5\n1,3,52.5\n",
        ("0", "1"),
    ),
    "bus by time": (f"Bus,name,{A},{B}\n40,c,60,52.5\n10,a,40,35\n30,b,20,17.5\n", TIMES),
    "frame by time": (f",{A},{B}\n40,60,52.5\n10,40,35\n30,20,17.5\n", TIMES),
    "margin by time": (f",,{A},{B}\n,40.0,60,52.5\n,10.0,40,35\n,30.0,20,17.5\n", TIMES),
    "names by time": (
        "id,a,b\npd_10,40,35\nqd_10,10,8.75\npd_30,20,17.5\nqd_30,-5,-4.375\npd_40,60,52.5\n",
        ("a", "b"),
    ),
    "matrix": (MATRIX, ("1", "2")),
    "matrix by bus": ("40,0,20,60,0,0,0,0\n35,0,17.5,52.5,0,0,0,0\n", ("1", "2")),
}


def read(folder, text, grid=GRID, name="loads.csv", **flags):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_loads(folder / name, grid, LoadFormat(**flags))


def assert_scaled(loads, ids=None):
    expected = [FACTORS * GRID.pd, FACTORS * GRID.qd]
    np.testing.assert_allclose([loads.pd, loads.qd], expected, rtol=1e-14, atol=0)
    assert ids is None or loads.ids == ids


def typed(text):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    return [list(map(value, row)) for row in csv.reader(io.StringIO(text))]


def workbook(merged=(), **named_rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in named_rows.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(stream)
    return stream.getvalue()


def parquet(columns, **options):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), stream, **options)
    return stream.getvalue()


SAVED = {
    "plain": lambda text: text,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "german": lambda text: "\ufeff" + text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t") + "\n\n",
    "quoted": lambda text: '"' + text.replace(",", '","').replace("\n", '"\n"')[:-1],
    "workbook": lambda text: workbook(loads=typed(text)),
    "workbook from B2": lambda text: workbook(loads=[[], *([None, *row] for row in typed(text))]),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_however_it_is_saved(tmp_path, layout, saved):
    text, ids = LAYOUTS[layout]
    assert_scaled(read(tmp_path, SAVED[saved](text)), ids)


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if "matrix" not in name])
def test_a_title_above_any_header(tmp_path, layout):
    text, ids = LAYOUTS[layout]
    assert_scaled(read(tmp_path, "Load\n\nTotal load of 2025\n" + text), ids)


def test_assumptions_are_said(tmp_path, warned):
    read(tmp_path, LAYOUTS["regions"][0])
    said = warned()
    assert "spread by nominal shares" in said and "nominal power factor" in said
    read(tmp_path, LAYOUTS["bus numbers"][0])
    assert "read as bus numbers" in warned()
    read(tmp_path, LAYOUTS["long"][0])
    assert not warned()


def test_areas_move_apart_and_a_purely_reactive_load_stays(tmp_path):
    grid = replace(GRID, qd=GRID.qd + 0.03 * np.eye(8)[7])
    loads = read(tmp_path, "area_1,area_2\n20,160\n", grid)
    np.testing.assert_allclose(loads.pd, [[0.2, 0, 0.4, 1.2, 0, 0, 0, 0]])
    np.testing.assert_allclose(loads.qd, [[0.05, 0, -0.1, 0, 0, 0, 0, 0.03]])


def test_further_columns_can_be_asked_for(tmp_path, warned):
    (tmp_path / "loads.csv").write_text("VM_1,total,pg_2,qd\n1.5,120,7,5\n2.5,105,8,4.375\n")
    loads, columns = read_loads_with(tmp_path / "loads.csv", GRID, None, re.compile(r"(vm|pg)_\d"))
    assert_scaled(loads)
    assert {name: x.tolist() for name, x in columns.items()} == {"vm_1": [1.5, 2.5], "pg_2": [7, 8]}
    assert "ignoring" not in warned()


def test_a_pd_file_brings_its_qd_file(tmp_path):
    (tmp_path / "week.Qd").write_text("7 8\n" * 8)
    loads = read(tmp_path, MATRIX.replace(",", " "), name="week.Pd")
    assert loads.pd[1, 2] == 0.175 and loads.qd.tolist() == [[0.07] * 8, [0.08] * 8]
    with pytest.raises(DcpError, match=r"give the \.Pd file"):
        read_loads(tmp_path / "week.Qd", GRID)
    with pytest.raises(DcpError, match=r"week\.Qd: its rows or columns"):
        read(tmp_path, "9\n" * 8, name="week.Pd")


SQUARE = "40,40,40,40,40,40,40,40\n" + "0,0,0,0,0,0,0,0\n" * 7
ONE_AREA = replace(GRID, pd=np.eye(8)[0], qd=np.zeros(8), origin=Origin(areas=(10,) * 8))
FROM_ZERO = replace(GRID, topology=replace(GRID.topology, bus_ids=np.arange(8)))


@pytest.mark.parametrize(
    ("text", "grid", "flags", "first"),
    [
        (SQUARE, GRID, {"load_rows": "buses"}, [40, 0, 0]),
        (SQUARE, GRID, {"load_rows": "instances"}, [40, 40, 40]),
        ("time,10\n1,55\n", ONE_AREA, {"load_labels": "areas"}, [55, 0, 0]),
        ("time,0,2,3\n1,5,6,7\n", GRID, {"load_labels": "positions"}, [5, 0, 6]),
        ("time,bus,pd\n1,0,5\n1,2,6\n1,3,7\n", GRID, {"load_labels": "positions"}, [5, 0, 6]),
        ("time,1,3,4\n1,5,6,7\n", GRID, {"load_labels": "ordinals"}, [5, 0, 6]),
        ("pd_1,pd_3,pd_4,pd_8\n5,6,7,0\n", FROM_ZERO, {"load_labels": "ordinals"}, [5, 0, 6]),
        ("load_10,load_30,load_40\n5,6,7\n", GRID, {"load_labels": "buses"}, [5, 0, 6]),
        ("10,30,40\n5,6,7\n", GRID, {"load_labels": "buses"}, [5, 0, 6]),
        ("10,20,30,40,50,60,70,80\n", GRID, {"load_labels": "none"}, [10, 20, 30]),
        (
            "30,6,9\n10,5,9\n40,7,9\n",
            GRID,
            {"load_rows": "buses", "load_labels": "buses"},
            [5, 0, 6],
        ),
        ("site,x,y\n30,6,9\n10,5,9\n40,7,9\n", GRID, {"load_rows": "buses"}, [5, 0, 6]),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, text, grid, flags, first):
    with pytest.raises(DcpError) as refusal:
        read(tmp_path, text, grid)
    assert all(f"--{flag.replace('_', '-')}" in str(refusal.value) for flag in flags)
    np.testing.assert_allclose(100 * read(tmp_path, text, grid, **flags).pd[0, :3], first)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,area_1\n1,40", "no column pd_area_2"),
        ("time,area_1,area_2,area_9\n1,4,5,6", "names area 9"),
        ("time,area_1,area_2,area_3\n1,4,5,6", "pd_area_3 cannot be spread"),
        ("time,area_1,bus_30,bus_40\n1,4,5,6", "both by area and by bus"),
        ("time,load (kW)\n1,4", "must hold MW"),
        ("time,load,demand\n1,4,5", "columns 2 and 3 are both"),
        ("time,bus,pd,qd\n" + LONG + f"{B},30,1,1\n", "line 8: a second row for bus 30"),
        ("time,bus,pd,qd\n" + LONG + "later,30,1,1\n", "'later' has no row for bus 10"),
        ("time,bus,pd,qd\n" + LONG + ",20,1,1\n", "line 8: the time is empty"),
        ("time,bus,pd\n", "holds no instances"),
        ("time,bus,pd\n1,10.5,4\n", "line 2: 10.5 is not the number of a bus"),
        ("time,bus,pd\n1,10,4\n1,30,4\n", "no row for pd_40"),
        ("time,bus,pd,gen_status_1\n1,10,4,0\n", "needs a table with a row per instance"),
        ("bus,h1,h2,total\n10,1,2,3\n", "name it time or scenario"),
        ("bus,a,sum\n10,1,1\n", "last column is a summary"),
        ("bus,a\n10,1\n30,1\n40,1\n30,2\n", "rows 2 and 4 are both"),
        ("bus,a\n10,1\nnorth,1\n", "line 3: 'north' is neither"),
        ("45.5\n46.5\n", "do not give each of the 8 buses a value"),
        ("total\n1,234\n", "ambiguous"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(DcpError, match=rf"loads\.csv.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(("labels", "number"), [("positions", 8), ("ordinals", 0), ("ordinals", 9)])
def test_a_count_outside_the_buses_is_refused(tmp_path, labels, number):
    with pytest.raises(DcpError, match=f"{labels} run from . to ., without {number}"):
        read(tmp_path, f"pd_{number}\n5\n", load_labels=labels)


def test_both_numbers_of_a_merged_bus(tmp_path):
    shares = ((10, 0.3, 0.0), (11, 0.1, 0.1), (30, 0.0, 0.0), (31, 0.2, -0.05))
    grid = replace(GRID, origin=Origin(merged=((11, 10), (31, 30)), merged_loads=shares))
    for number in (30, 31):  # only one of these two has load, so either stands for it
        loads = read(tmp_path, f"pd_10,pd_11,pd_{number},pd_40\n30,20,40,60\n", grid)
        np.testing.assert_allclose(
            [loads.pd[0, :3], loads.qd[0, :3]], [[0.5, 0, 0.4], [0.2, 0, -0.1]]
        )
    with pytest.raises(DcpError, match="no column pd_11"):
        read(tmp_path, "pd_10,pd_30,pd_40\n30,40,60\n", grid)
    assert_scaled(read(tmp_path, LAYOUTS["total"][0], grid))


HOURS = [datetime.datetime(2025, 3, 1, hour) for hour in (0, 1)]


def test_workbooks_keep_dates_and_name_their_sheets(tmp_path):
    rows = [[], [None, "time", "total"], [None, HOURS[0], 120], [None, HOURS[1], 105]]
    book = workbook(notes=[["made up"]], high=rows)
    assert_scaled(read(tmp_path, book, name="a.xlsx"), tuple(f"{time}:00" for time in TIMES))
    book = workbook(high=rows, low=[*rows, [None, HOURS[1], "#REF!"]])
    assert_scaled(read(tmp_path, book, sheet="High"))
    for sheet, message in [(None, "--sheet"), ("x", "no sheet 'x'"), ("low", "'low', row 5, col")]:
        with pytest.raises(DcpError, match=message):
            read(tmp_path, book, sheet=sheet)


@pytest.mark.parametrize(
    ("layout", "merged"),
    [
        ("regions", ["A2:A3", "B2:B3", "C2:C3"]),
        ("long areas", ["A2:A3", "A4:A5"]),
    ],
)
def test_merged_labels_are_filled_down(tmp_path, layout, merged):
    text, ids = LAYOUTS[layout]
    assert_scaled(read(tmp_path, workbook(merged, loads=typed(text))), ids)


def test_merged_titles_and_dates_are_read_but_a_merged_load_is_not_repeated(tmp_path):
    rows = [["Load"], [], ["hour", "total", "date"], [1, 120, "2025-03-01"], [2, 105]]
    loads = read(tmp_path, workbook(["A1:C2", "C4:C5"], loads=rows))
    assert_scaled(loads, ("1 2025-03-01", "2 2025-03-01"))
    with pytest.raises(DcpError, match="row 5, column total: the cell is empty"):
        read(tmp_path, workbook(["B4:B5", "C4:C5"], loads=rows))


def with_formula(result, recalculate):
    """A total of 120, and below it a formula whose cell ends in `result`."""
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(loads=[["total"], [120], ["=A2-15"]]))) as book,
        zipfile.ZipFile(stream, "w") as edited,
    ):
        for name in book.namelist():
            text = re.sub("><f>A2-15.*?</c>", f"{result}</c>", book.read(name).decode())
            edited.writestr(name, text if recalculate else text.replace('fullCalcOnLoad="1"', ""))
    return stream.getvalue()


def test_a_formula_needs_its_saved_value(tmp_path):
    for result in ("><f>A2-15</f><v/>", '><f t="shared" si="0"/>', "><f>A2-15</f><v>0</v>"):
        with pytest.raises(DcpError, match="'loads', cell A3: the formula has no saved value"):
            read(tmp_path, with_formula(result, recalculate=True))
    assert_scaled(read(tmp_path, with_formula("><f>A2-15</f><v>105</v>", recalculate=True)))
    assert not read(tmp_path, with_formula("><f>0</f><v>0</v>", recalculate=False)).pd[1].any()
    assert len(read(tmp_path, with_formula(' t="str"><f>""</f><v/>', recalculate=False))) == 1
    book = workbook(loads=[["total"], [120], [105]], summary=[["=SUM(loads!A:A)"]])
    assert_scaled(read(tmp_path, book, sheet="loads"))


def test_parquet_is_exact_and_keeps_its_index(tmp_path):
    index = pyarrow.array(HOURS, pyarrow.timestamp("ns"))
    columns = {"pd_10": np.float32([0.1, 40]), "pd_30": [1 / 3, 2], "pd_40": [60, 1]}
    loads = read(
        tmp_path, parquet(columns | {"gen_status_2": [True, False], "__index_level_0__": index})
    )
    assert loads.pd[0, [0, 2]].tolist() == [float(np.float32(0.1)) / 100, 1 / 3 / 100]
    assert loads.ids == tuple(f"{time}:00" for time in TIMES)
    assert loads.changes.gen_status[:, 1].tolist() == [True, False]
    for bad, message in [
        ([1.0, None], "row 2, column pd_40: the cell is empty"),
        ([[1], [2]], "lists"),
    ]:
        with pytest.raises(DcpError, match=message):
            read(tmp_path, parquet(columns | {"pd_40": bad}))


@pytest.mark.parametrize(("module", "name"), [("openpyxl", "a.xlsx"), ("pyarrow", "a.parquet")])
def test_a_missing_extra_gives_its_command(tmp_path, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DcpError, match=f"pip install {module}"):
        read(tmp_path, b"", name=name)


def test_too_many_rows_are_refused_before_the_file_is_held(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_bytes(b"pd_10,pd_30,pd_40\r\n" + b"1,2,3\r\n" * (checks.MAX_INSTANCES + 1))
    tracemalloc.start()
    with pytest.raises(DcpError, match="limit of 10,000,000 rows"):
        read_loads(path, GRID)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4
    path.unlink()


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(checks, "MAX_INSTANCES", 3)
    assert len(read(tmp_path, ("total\r\n\r\n" + "99\r\n" * 3).encode("utf-16"))) == 3
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_CELLS", 100)
    monkeypatch.setattr(sheets, "MAX_PARQUET_BYTES", 2000)
    for data, message in [
        (parquet({"total": [99] * 4}), "3 rows"),
        (parquet({f"pd_{k}": [0] * 3 for k in range(100)}), "2,000 bytes"),
        (
            parquet({"id": ["x" * 900] * 3, "total": [99] * 3}, write_statistics=False),
            "2,000 bytes",
        ),
        (workbook(far=[["total"], {"ZZ": 1}]), "100 cells"),
        (workbook([f"A{k}:A{k + 26}" for k in range(1, 5)], tall=[["x", 1]] * 30), "100 cells"),
    ]:
        with pytest.raises(DcpError, match=f"limit of {message}"):
            read(tmp_path, data)
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(DcpError, match="limit of 1,000 bytes unpacked"):
        read(tmp_path, workbook())


def outcome(folder, data, name="loads.csv"):
    try:
        loads = read(folder, data, name=name)
    except DcpError as error:
        assert name in str(error)
        return str(error)
    assert loads.pd.shape == loads.qd.shape == (len(loads.ids), 8)
    assert np.isfinite([loads.pd, loads.qd]).all()
    return loads.pd.tolist(), loads.qd.tolist(), loads.ids, str(loads.cost)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_mutated_tables_read_the_same_with_and_without_numpys_parser(tmp_path, monkeypatch, layout):
    text = LAYOUTS[layout][0].encode()
    files = [*mutants(text, 15), *mutants(text.replace(b",", b";"), 5)]
    fast = [outcome(tmp_path, data) for data in files]
    monkeypatch.setattr(Body, "_read_plain", lambda *_: None)
    assert fast == [outcome(tmp_path, data) for data in files]


def test_mutated_workbooks_and_parquet_files(tmp_path):
    files = {
        "a.xlsx": workbook(loads=typed(LAYOUTS["long"][0])),
        "a.parquet": parquet({"time": HOURS, "id": ["a", "b"], "total": [120.0, 105.0]}),
    }
    for name, data in files.items():
        outcomes = [outcome(tmp_path, mutant, name) for mutant in mutants(data, 50, text=False)]
        assert any(isinstance(result, str) for result in outcomes)


@pytest.mark.parametrize(
    "text", ["total\n120\n105\n", "time;total\n01.03.2025 00:00:00.000;120\n01.03.2025 01:00;105\n"]
)
def test_integers_are_not_searched_for_a_decimal_mark(tmp_path, monkeypatch, text):
    monkeypatch.delattr(csv_body, "NumberFormat")  # it reads cell by cell
    assert_scaled(read(tmp_path, text))


def test_gridfms_scenarios_count_buses_by_rising_number(tmp_path):
    def table(loads):
        return "load_scenario,load,p_mw\n" + "".join(f"0,{k},{x}\n" for k, x in enumerate(loads))

    numbers = np.array([30, 80, 50, 10, 20, 70, 60, 40])
    grid = replace(GRID, topology=replace(GRID.topology, bus_ids=numbers))
    rising, as_listed = table([60, 0, 40, 0, 20, 0, 0, 0]), table(100 * GRID.pd)
    np.testing.assert_allclose(read(tmp_path, rising, grid).pd[0], GRID.pd)
    with pytest.raises(DcpError, match="add --load-labels positions"):
        read(tmp_path, as_listed, grid)
    loads = read(tmp_path, as_listed, grid, load_labels="positions")
    np.testing.assert_allclose(loads.pd[0], GRID.pd)
    # Bus 15 was merged into bus 80, and still has its place in the count.
    grid = replace(grid, origin=Origin(merged=((15, 80),)))
    loads = read(tmp_path, table([60, 5, 0, 40, 0, 20, 0, 0, 0]), grid)
    np.testing.assert_allclose(loads.pd[0], GRID.pd + 0.05 * np.eye(8)[1])


def test_plausible_loads_with_three_decimals_are_not_searched_either(tmp_path, monkeypatch):
    monkeypatch.delattr(csv_body, "NumberFormat")
    assert_scaled(read(tmp_path, "pd_10\tpd_30\tpd_40\n40.000\t20.000\t60\n35\t17.500\t52.500\n"))
