"""bassline fs build"""

from pathlib import Path

import click

from bassline.common.commandline import PATH
from bassline.common.daemon import tune_process
from bassline.common.sizes import format_size
from bassline.initiator.cli.options import (
    SOURCE,
    dependants_option,
    json_option,
    run,
    target_options,
    with_settings,
)
from bassline.initiator.cli.output import progress_bar, report
from bassline.initiator.containers.image.layout import COMPRESSIONS
from bassline.initiator.disks.settings import Settings
from bassline.initiator.source import Source


@click.command()
@click.argument("origin", metavar="FROM", type=PATH)
@click.argument("image", type=SOURCE)
@click.option("--tag", help="Which image, if FROM holds several.")
@click.option("--platform", metavar="OS/ARCH[/VARIANT]", help="[default: this machine's]")
@click.option(
    "--compression",
    type=click.Choice(COMPRESSIONS, case_sensitive=False),
    default="zstd",
    show_default=True,
    help="zstd is smaller, and lz4 is quicker to read.",
)
@click.option("--overwrite", is_flag=True, help="Replace IMAGE, if it exists.")
@dependants_option
@json_option
@target_options
@with_settings(cache="none")
def build(
    origin: Path,
    image: Source,
    tag: str | None,
    platform: str | None,
    compression: str,
    overwrite: bool,
    ignore_dependants: bool,
    as_json: bool,
    settings: Settings,
) -> None:
    """Make an image, and print its root digest.

    FROM is a folder, a tar file, an OCI layout, a `docker save` archive, or - for standard input.

    \b
    Examples:
      bassline fs build rootfs/ bass://storage/debian.bfs
      bassline fs build layout/ app.bfs --tag 1.2 --platform linux/arm64
      docker save app | bassline fs build - bass://storage/app.bfs
    """
    from bassline.initiator.containers.building import build_image

    tune_process()
    with progress_bar(f"building {image.name}") as progress:
        built = run(
            settings,
            lambda opener: build_image(
                opener,
                origin,
                image,
                tag=tag,
                platform=platform,
                compression=compression,
                overwrite=overwrite,
                ignore_dependants=ignore_dependants,
                progress=progress,
            ),
        )
    line = f"built {image}: {built.entries:,} entries in {format_size(built.size)}"
    report(f"{line}, digest {built.digest}", as_json, image=str(image), **built._asdict())
