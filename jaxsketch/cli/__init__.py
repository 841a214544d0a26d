"""The command line. It imports JAX only once it has work to do."""

import sys
from typing import Any

import click

from jaxsketch._version import __version__
from jaxsketch.cli._own_code import explain
from jaxsketch.cli._text import say
from jaxsketch.cli.arena import arena
from jaxsketch.cli.check import check
from jaxsketch.cli.evaluate import evaluate
from jaxsketch.cli.paper import paper
from jaxsketch.cli.report import report
from jaxsketch.cli.run import run


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a name that is not UTF-8, since no file of results could hold it."""
        for argument in args:
            try:
                argument.encode()
            except UnicodeEncodeError:
                ctx.fail(f"{argument!a} is not UTF-8. If it is a file or a folder, rename it.")
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        """Print an error that the user can correct as one message, without a traceback."""
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            say("\nStopped. The same command goes on from here.")
            sys.exit(130)
        except (BrokenPipeError, click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except (Exception, SystemExit) as error:
            own_error = explain(error, ctx)
            if not (own_error or isinstance(error, ValueError | OSError)):
                raise
            say(f"Error: {own_error or error}")
            sys.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxsketch")
def main() -> None:
    """Linear contextual bandits with matrix sketches."""


for _command in (run, evaluate, arena, paper, report, check):
    main.add_command(_command)
