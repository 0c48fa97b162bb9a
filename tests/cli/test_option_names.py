"""An error spells an option as its caller does."""

import pickle
import re
from importlib import import_module
from pathlib import Path

import pytest

import fermifast
from fermifast import InputError
from fermifast.cli import COMMANDS
from fermifast.errors import command_line


def test_one_refusal_in_python_and_on_the_command_line(cli):
    error = cli("detect", "ft1.fits", "--min-ts", 1)[2]
    assert "--min-ts must be a number from 9 up with --method deep" in error
    with pytest.raises(
        InputError, match=re.escape('`min_ts` must be a number from 9 up with `method="deep"`')
    ):
        fermifast.detect("ft1.fits", min_ts=1)


def test_a_workers_error_reaches_the_command_line_with_options():
    sent = pickle.dumps(InputError("give --min-ts"))
    with command_line():
        assert str(pickle.loads(sent)) == "give --min-ts"


@pytest.mark.parametrize(
    "text",
    ["a--b.fits: is empty", "--old.fits: is empty", "--run/a: is empty", "run `fermifast fetch --catalog`"],
)
def test_files_and_commands_keep_their_dashes(text):
    assert str(InputError(text)) == text


def test_every_option_in_a_message_has_its_arguments_name():
    commands = [import_module(f"fermifast.cli.{name}").command for name in COMMANDS]
    sources = (path for path in Path(fermifast.__file__).parent.rglob("*.py") if path.parent.name != "cli")
    used = {word for path in sources for word in re.findall(r"--[a-z][a-z-]+", path.read_text("utf-8"))}
    names = ((one.opts[one.opts[0] == "-o"], one) for command in commands for one in command.params)
    options = [(word, one) for word, one in names if word in used]
    assert len(options) > 100
    # These are flags of fetch, and values elsewhere.
    either = {"--caldb", "--catalog", "--diffuse"}
    for word, one in options:
        is_flag = one.is_flag and word not in either
        assert str(InputError(f"give {word}.")) == f"give `{one.name}{'=True' * is_flag}`."
