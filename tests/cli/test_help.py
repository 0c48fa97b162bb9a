import re

from fermifast.cli import COMMANDS


def test_every_listed_command_runs_under_that_name(cli):
    status, text, _ = cli("--help")
    listed = re.findall(r"^  (\S+)", text.partition("Commands:")[2], re.MULTILINE)
    assert (status, listed) == (0, list(COMMANDS))
    for name in listed:
        status, text, _ = cli(name, "--help")
        assert status == 0
        assert text.startswith(f"Usage: fermifast {name} ")
