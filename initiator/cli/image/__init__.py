"""bassline image"""

import click

from bassline.initiator.cli.image.index import index


@click.group()
def image() -> None:
    """Work with qcow2 images and their chains of backing files.

    \b
    Examples:
      bassline image create bass://storage/web.qcow2 --backing bass://storage/base.img
      bassline image info bass://storage/web.qcow2
    """


image.add_command(index)
