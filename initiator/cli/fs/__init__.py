"""bassline fs"""

import click


@click.group()
def fs() -> None:
    """Work with container images: file systems that mount before they are downloaded.

    \b
    Examples:
      bassline fs build debian.tar.gz bass://storage/debian.bfs
      bassline fs ls -l bass://storage/debian.bfs /etc
    """
