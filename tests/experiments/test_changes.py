from experiments import changes


def test_a_proxy_is_looser_under_changes_that_it_never_saw(case, small_run, capsys):
    changes.main(["--runs", str(small_run), "--instances", "8", "--workers", "0"])
    header, _, row = (line.split("|")[2:-1] for line in capsys.readouterr().out.splitlines()[2:])
    cells = {kind.split(",")[0].strip(): cell for kind, cell in zip(header, row, strict=True)}
    assert list(cells) == ["none", "outage", "two-outages", "market"]
    assert float(cells["none"].split()[0]) < float(cells["market"].split()[0])
