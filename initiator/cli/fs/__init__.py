"""bassline fs"""

import click

from bassline.initiator.cli.fs.build import build
from bassline.initiator.cli.fs.mount import mount
from bassline.initiator.cli.fs.read import cat, extract, ls, verify


@click.group()
def fs() -> None:
    """Work with container images: file systems that mount before they are downloaded.

    \b
    Examples:
      bassline fs build debian.tar.gz bass://storage/debian.bfs
      bassline fs ls -l bass://storage/debian.bfs /etc
    """


fs.add_command(build)
fs.add_command(mount)
fs.add_command(ls)
fs.add_command(cat)
fs.add_command(extract)
fs.add_command(verify)
