"""The command line. It parses, calls the Python API and prints; it holds no analysis.

Each command is the attribute `command` of the module of its name. These modules import the API inside
their functions, so that `--help` stays instant.
"""

import sys
from collections.abc import Sequence
from importlib import import_module

import click

from ..errors import OUT_OF_MEMORY, InputError, command_line

COMMANDS = (
    "demo",
    "detect",
    "fit",
    "sed",
    "probe",
    "stack",
    "weights",
    "flares",
    "lightcurve",
    "slices",
    "info",
    "index",
    "compare",
    "merge",
    "report",
    "export",
    "exposure",
    "inject",
    "bootstrap",
    "null",
    "simulate",
    "fetch",
)
BAD_INPUT, INTERRUPTED = 2, 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f".{cmd_name}", __name__).command if cmd_name in COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command's first sentence whole, where click would cut it at the line's end."""
        commands = ((name, self.get_command(ctx, name)) for name in COMMANDS)
        with formatter.section("Commands"):
            formatter.write_dl([(name, one.get_short_help_str(limit=200)) for name, one in commands if one])


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="fermifast")
def _fermifast() -> None:
    """From Fermi-LAT photon files to a gamma-ray source catalogue. Start with `fermifast demo`."""


@command_line()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    try:
        _fermifast.main(arguments, prog_name="fermifast", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.ClickException as error:
        return _refuse(error.format_message())
    except InputError as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse(OUT_OF_MEMORY)
    except click.Abort:
        print("fermifast: interrupted", file=sys.stderr)
        return INTERRUPTED
    return 0


def _refuse(message: str) -> int:
    print(f"fermifast: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return BAD_INPUT
