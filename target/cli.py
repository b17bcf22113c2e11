"""The `bassline-target` command."""

import logging
import socket
import sys
from pathlib import Path
from typing import NoReturn

import click
import uvloop

from bassline.common.address import TARGET_PORT, Address
from bassline.common.commandline import PATH, SETTINGS, Parsed, address_type, run_command
from bassline.common.daemon import tune_process
from bassline.common.errors import InvalidError
from bassline.common.listeners import bound_tcp, require_loopback
from bassline.common.textfile import read_secret
from bassline.common.tls import server_context
from bassline.target import daemon
from bassline.target.access import Access
from bassline.target.connection import Target
from bassline.target.folder import FolderStore
from bassline.target.leases import Leases

_METRICS_PORT = 13261


def _parse_device(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if text.startswith("/") or "=" not in text:
        name, path = Path(text).name, text
    if not name or not path:
        raise InvalidError(f"{text!r} is not a device; write /dev/sdb or NAME=/dev/sdb")
    return name, Path(path)


@click.group(context_settings=SETTINGS)
@click.version_option(package_name="bassline", prog_name="bassline-target")
def cli() -> None:
    """The Bassline daemon for a storage node.

    \b
    Example:
      bassline-target serve /srv/volumes
    """


@cli.command()
@click.argument("pool", type=PATH)
@click.option(
    "--listen",
    type=address_type(TARGET_PORT),
    default=f"127.0.0.1:{TARGET_PORT}",
    show_default=True,
    help="Where initiators connect.",
)
@click.option(
    "--device",
    "devices",
    type=Parsed("[name=]path", _parse_device),
    multiple=True,
    help="Serve this block device too. Can be repeated.",
)
@click.option("--direct", is_flag=True, help="Bypass the page cache (O_DIRECT).")
@click.option("--secret-file", type=PATH, help="Initiators must know the secret in this file.")
@click.option("--access-file", type=PATH, help="TOML that gives each initiator its volumes.")
@click.option("--tls-cert", type=PATH, help="Speak TLS with this certificate (PEM).")
@click.option("--tls-key", type=PATH, help="The certificate's key, unless it is in the same file.")
@click.option("--tls-client-ca", type=PATH, help="Initiators need a certificate from this CA.")
@click.option("--insecure", is_flag=True, help="Listen beyond loopback without authentication.")
@click.option("--metrics", type=address_type(_METRICS_PORT), help="Serve Prometheus metrics here.")
def serve(
    pool: Path,
    listen: Address,
    devices: tuple[tuple[str, Path], ...],
    direct: bool,
    secret_file: Path | None,
    access_file: Path | None,
    tls_cert: Path | None,
    tls_key: Path | None,
    tls_client_ca: Path | None,
    insecure: bool,
    metrics: Address | None,
) -> None:
    """Serve each file under the folder POOL as a volume.

    \b
    Examples:
      bassline-target serve /srv/volumes
      bassline-target serve /srv/volumes --listen 0.0.0.0 --secret-file /etc/bassline/secret
      bassline-target serve /srv/volumes --device db=/dev/vg0/db --direct
    """
    if len(dict(devices)) < len(devices):
        raise InvalidError("two devices have the same name; write --device NAME=PATH")
    store = FolderStore(pool, dict(devices), direct=direct)
    tls = server_context(tls_cert, tls_key, tls_client_ca)
    secret = read_secret(secret_file) if secret_file else None
    certified = tls_client_ca is not None
    access = (
        Access.load(secret, access_file, certified=certified) if access_file else Access(secret)
    )
    if not insecure:
        if not (access.authenticates or certified):
            require_loopback(listen, "add --secret-file")
        if metrics is not None:
            require_loopback(metrics, "keep --metrics on loopback")
    tune_process()
    with bound_tcp(listen) as listener:
        uvloop.run(daemon.serve(Target(Leases(store), access), listener, tls=tls, metrics=metrics))


@cli.command(hidden=True)
@click.argument("pool", type=PATH)
@click.argument("descriptor", type=int)
def embedded(pool: Path, descriptor: int) -> None:
    """Serve POOL for a parent process, on its socket, with the secret that it writes to stdin."""
    logging.getLogger().setLevel(logging.WARNING)
    target = Target(Leases(FolderStore(pool)), Access(sys.stdin.buffer.readline().strip()))
    tune_process()
    uvloop.run(daemon.serve(target, socket.socket(fileno=descriptor), embedded=True))


def main() -> NoReturn:
    run_command(cli, "bassline-target")
