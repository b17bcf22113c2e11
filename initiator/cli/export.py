"""bassline export"""

from pathlib import Path

import click

from bassline.common.address import Address
from bassline.common.commandline import PATH, address_type, no_polling_option, options
from bassline.common.daemon import tune_process
from bassline.common.listeners import require_loopback
from bassline.common.tls import server_context
from bassline.initiator.cli.options import (
    FORMAT,
    SOURCE,
    cache_options,
    run,
    target_options,
    with_settings,
)
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.suffixes import Format
from bassline.initiator.host.daemon import NBD_PORT, Export, run_export
from bassline.initiator.source import Source

_METRICS_PORT = 13262

endpoint_options = options(
    click.option("--socket", type=PATH, help="Serve NBD on this Unix socket."),
    click.option("--listen", type=address_type(NBD_PORT), help="Serve NBD on this TCP address."),
    click.option("--control", type=PATH, help="A socket for `bassline status` and live changes."),
)


@click.command()
@click.argument("source", type=SOURCE)
@endpoint_options
@click.option("--format", type=FORMAT, help="[default: by the name's suffix, or else raw]")
@click.option("--read-only", is_flag=True, help="Refuse writes, and share with other readers.")
@click.option("--force", is_flag=True, help="Take the volume from its holder, which is fenced.")
@cache_options
@target_options
@click.option("--nbd-tls-cert", type=PATH, help="Make NBD clients use TLS, with this certificate.")
@click.option("--nbd-tls-key", type=PATH, help="That certificate's key.")
@click.option("--nbd-tls-client-ca", type=PATH, help="NBD clients need a certificate from this CA.")
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without authentication.")
@click.option("--metrics", type=address_type(_METRICS_PORT), help="Serve Prometheus metrics here.")
@no_polling_option
@with_settings()
def export(
    source: Source,
    settings: Settings,
    socket: Path | None,
    listen: Address | None,
    control: Path | None,
    format: Format | None,
    read_only: bool,
    force: bool,
    nbd_tls_cert: Path | None,
    nbd_tls_key: Path | None,
    nbd_tls_client_ca: Path | None,
    insecure: bool,
    metrics: Address | None,
    no_polling: bool,
) -> None:
    """Serve a disk to NBD clients.

    It runs until SIGTERM or Ctrl-C, and then flushes.

    \b
    Examples:
      bassline export bass://storage/web.img --socket /run/web.sock
      bassline export bass://storage/db.img --listen 127.0.0.1:10809 --cache-size 2G
      bassline export ./disk.img --socket disk.sock --read-only
    """
    if (endpoint := socket or listen) is None or (socket and listen):
        raise click.UsageError("give either --socket PATH or --listen HOST:PORT")
    if force and (read_only or isinstance(source, Path)):
        raise click.UsageError("--force takes over a volume on a target, for writing")
    if control is not None and socket is not None and control.resolve() == socket.resolve():
        raise click.UsageError("--control needs a socket of its own")
    if not insecure:
        if listen is not None and nbd_tls_client_ca is None:
            require_loopback(listen, "add --nbd-tls-cert and --nbd-tls-client-ca")
        if metrics is not None:
            require_loopback(metrics, "keep --metrics on loopback")
    plan = Export(
        source=source,
        endpoint=endpoint,
        format=format,
        read_only=read_only,
        force=force,
        tls=server_context(nbd_tls_cert, nbd_tls_key, nbd_tls_client_ca),
        control=control,
        metrics=metrics,
    )
    tune_process(polling=not no_polling)
    run(settings, lambda opener: run_export(opener, plan))
