from experiments.commands import main


def test_both_commands_are_timed_beside_their_peers(small_run, caches, capsys):
    run = str(small_run)
    main(["--bound-run", run, "--screen-run", run, "--rows", "500", "--repeats", "1"])
    bound, screen = (line.split("|") for line in capsys.readouterr().out.splitlines()[2:])
    assert "500 rows" in bound[1] and "5 outages" in screen[1]
    assert float(bound[3]) > 0 and float(screen[3]) > 0
