"""`sandgate top`."""

import datetime

from sandgate_cli.cluster import Cluster
from sandgate_cli.output import documents, text, usage


def command(cluster: Cluster) -> None:
    """Show the CPU, memory and storage in use, by Sandbox and by owner."""
    import msgspec

    from sandgate.client import _usage

    found = cluster.call(_usage.read(cluster.objects))
    now = datetime.datetime.now(datetime.UTC)
    tables = [
        text.table(each) for each in (usage.sandboxes(found, now), usage.owners(found)) if len(each) > 1
    ]
    shown = "\n\n".join(map("\n".join, (*tables, usage.notes(found))))
    documents.report(cluster.options, msgspec.json.decode(msgspec.json.encode(found)), shown)
