"""bassline image info"""

import click

from bassline.common.eager import detach
from bassline.common.sizes import format_size
from bassline.initiator.cli.options import SOURCE, json_option, run, target_options, with_settings
from bassline.initiator.cli.output import print_json, table
from bassline.initiator.disks.settings import Settings
from bassline.initiator.formats.qcow2.describe import Layer, describe_chain
from bassline.initiator.formats.qcow2.indexing import MIN_DEPTH
from bassline.initiator.source import Source

_COLUMNS = "LAYER", "FORMAT", "SIZE", "ALLOCATED", "CLUSTER", "FEATURES"
_INDEX = {
    "current": "current",
    "partial": "partial; `bassline image index` completes it",
    "stale": "stale; `bassline image index` renews it",
    "none": "none; `bassline image index` makes one",
}


@click.command()
@click.argument("source", type=SOURCE)
@json_option
@target_options
@with_settings(cache="none")
def info(source: Source, as_json: bool, settings: Settings) -> None:
    """Show an image's layers from the top down, and the state of its index.

    A broken chain is shown as far as it goes, and the exit status is then 1.

    \b
    Example:
      bassline image info bass://storage/web.qcow2
    """
    layers, index, failure = run(settings, lambda opener: detach(describe_chain(opener, source)))
    if as_json:
        error = None if failure is None else str(failure)
        print_json({"layers": [_facts(layer) for layer in layers], "index": index, "error": error})
    else:
        rows = [_row(layer) for layer in layers]
        if index is None and (header := layers[-1].header) is not None and header.backing:
            rows.append([header.backing.name, header.backing.format or "", "", "", "", "unusable"])
        click.echo(table([_COLUMNS, *rows], "<<>>>"))
        if index is not None:
            click.echo(f"\nindex: {_INDEX[index] if len(layers) > MIN_DEPTH else 'not needed'}")
    if failure is not None:
        raise failure


def _facts(layer: Layer) -> dict[str, object]:
    header = layer.header
    return {
        "name": layer.name,
        "source": str(layer.source),
        "format": "qcow2" if header else "raw",
        "size": layer.size,
        "allocated": layer.allocated,
        "version": header and header.version,
        "cluster_size": header and header.cluster_size,
        "refcount_bits": header and 1 << header.refcount_order,
        "features": layer.features,
    }


def _row(layer: Layer) -> list[str]:
    header = layer.header
    return [
        layer.name,
        f"qcow2 v{header.version}" if header else "raw",
        format_size(layer.size),
        format_size(layer.allocated),
        format_size(header.cluster_size) if header else "",
        ", ".join(layer.features),
    ]
