"""`sandgate create`."""

from sandgate import names
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments, fields
from sandgate_cli.output import documents, sandboxes


def command(
    cluster: Cluster,
    name: arguments.NewName = None,
    template: fields.Template = names.DEFAULT_TEMPLATE,
    mounts: fields.Mounts = None,
    draft: fields.Draft = False,
    labels: fields.Labels = None,
    env: fields.Env = None,
    access: fields.Access = None,
    acls: fields.Acls = None,
    hosts: fields.Hosts = None,
    audit: fields.Audit = None,
    pause_when_idle: fields.PauseWhenIdle = None,
    pause_after: fields.PauseAfter = None,
    delete_after: fields.DeleteAfter = None,
    no_wait: fields.NoWait = False,
) -> None:
    """Make a Sandbox, and wait until it is ready. Without NAME, one is made up."""
    wanted = fields.gather(
        cluster,
        {"template": template},
        mounts=mounts,
        draft=draft,
        labels=labels,
        env=env,
        access=access,
        acls=acls,
        hosts=hosts,
        audit=audit,
        pause_when_idle=pause_when_idle,
        pause_after=pause_after,
        delete_after=delete_after,
    )
    item = fields.submit(cluster, name, wanted, wait=not no_wait)
    state = "created" if no_wait else sandboxes.readiness(item)
    drafts = [
        f"{each['mountPoint']} is the draft {each['draft']}"
        for each in item["status"].get("mounts", ())
        if "draft" in each
    ]
    documents.show(cluster, item, "\n".join([f"sandbox/{item['metadata']['name']} {state}", *drafts]))
