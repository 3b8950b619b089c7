"""`sandgate acl show`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.rules import arguments
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import rules as shown


def command(cluster: Cluster, sandbox: SandboxName, mount: arguments.MountPath = None) -> None:
    """Show every layer of rules: the template's, the Sandbox's and the Drive's grant."""
    from sandgate.client._sandboxes import rules

    seen = cluster.sandboxes.get(sandbox).rules()
    shown.report(cluster, sandbox, seen, rules.mounts(seen, mount), closing=shown.STATES.get(seen.state))
