"""`sandgate drive cat`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.drive import location, output
from sandgate_cli.drive.api import entry, paths
from sandgate_cli.drive.api.reading import Reading
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.arguments import Labels, Places
from sandgate_cli.failure import Failure


def command(cluster: Cluster, places: Places, labels: Labels = None) -> None:
    """Write files of a Drive to standard output."""
    for place in [location.parse(each) for each in places]:
        remote = Remote(cluster, place.drive, labels)
        found, shown = remote.get(place.path), remote.shown(place.path)
        if found.is_directory:
            raise Failure(f"{shown} is a directory; see: sandgate drive ls {shown}")
        if found.type == entry.SYMLINK:
            raise Failure(f"{shown} is a symlink, which is never followed; read {paths.shown(found.target)}")
        # Not the version just seen: a log may have grown since.
        Reading(remote, place.path).into(output.write)
