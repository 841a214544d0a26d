"""The command line. It imports JAX only once it has work to do."""

import sys
from typing import Any

import click

from jaxsketch._version import __version__
from jaxsketch.cli.paper import paper
from jaxsketch.cli.report import report
from jaxsketch.cli.run import run


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        """Turn what a user can mend into one line and an exit status."""
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nStopped. The same command goes on from here.", err=True)
            sys.exit(130)
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="jaxsketch")
def main() -> None:
    """Linear contextual bandits with matrix sketches."""


for _command in (run, paper, report):
    main.add_command(_command)
