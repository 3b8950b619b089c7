"""`sandgate mark`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import changes, documents
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, sandbox: arguments.SandboxName, name: arguments.NewName = None) -> None:
    """Note the state of a Sandbox's Drives, to compare with or to undo to. The last 100 marks are kept."""
    with Progress("Taking the mark"):
        taken = cluster.sandboxes.get(sandbox).mark(name)
    sentence = f"sandbox/{sandbox} has mark {taken.id}" + (f" ({taken.name})" if taken.name else "")
    documents.report(cluster.options, changes.mark_document(taken), sentence)
