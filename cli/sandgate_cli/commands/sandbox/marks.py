"""`sandgate marks`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import changes, documents, text


def command(cluster: Cluster, sandbox: arguments.SandboxName) -> None:
    """List the marks of a Sandbox, oldest first."""
    found = cluster.sandboxes.get(sandbox).marks()
    rows = [
        (
            each.id,
            each.name or (f"(before an undo to {each.undoes})" if each.undoes else "-"),
            f"{each.time.astimezone():%Y-%m-%d %H:%M:%S}",
            each.user or "-",
            ",".join(each.mounts),
        )
        for each in found
    ]
    listed = (
        "\n".join(text.table([("MARK", "NAME", "TIME", "BY", "MOUNTS"), *rows]))
        if rows
        else "There are no marks."
    )
    documents.report(cluster.options, {"items": list(map(changes.mark_document, found))}, listed)
