from experiments.outages import main
from tests.cases.samples import TEXT


def test_every_other_outage_is_counted(tmp_path, capsys):
    (case := tmp_path / "small.m").write_text(TEXT)
    main([str(case), "--every", "2"])
    cells = capsys.readouterr().out.splitlines()[2].split("|")
    assert int(cells[2]) == 3 == sum(map(int, cells[3:6]))
