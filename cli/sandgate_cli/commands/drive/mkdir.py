"""`sandgate drive mkdir`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import location
from sandgate_cli.commands.drive.arguments import Labels, Places
from sandgate_cli.output import stdout


def command(cluster: Cluster, places: Places, labels: Labels = None) -> None:
    """Make directories in a Drive, with their parents. They may exist."""
    wanted = location.of_one_drive(places)
    remote = cluster.remote(wanted[0].drive, labels)
    for each in wanted:
        remote.call("POST", "mkdir", each.path)
    if cluster.options.output:
        stdout.items(cluster, [remote.get(each.path).document for each in wanted])
