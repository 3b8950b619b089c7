"""`sandgate drive cat`."""

from sandgate import Error
from sandgate.client._files import entry, paths
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import location
from sandgate_cli.commands.drive.arguments import Labels, Places
from sandgate_cli.output import stdout


def command(cluster: Cluster, places: Places, labels: Labels = None) -> None:
    """Write files of a Drive to standard output."""
    from sandgate.client._drive_files.reading import Reading

    for place in [location.parse(each) for each in places]:
        remote = cluster.remote(place.drive, labels)
        found, shown = remote.get(place.path), remote.shown(place.path)
        if found.is_directory:
            raise Error(f"{shown} is a directory; see: sandgate drive ls {shown}")
        if found.type == entry.SYMLINK:
            raise Error(f"{shown} is a symlink, which is never followed; read {paths.shown(found.target)}")
        # Not the version just seen: a log may have grown since.
        Reading(remote, place.path).into(stdout.write)
