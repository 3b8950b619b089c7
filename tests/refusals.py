"""Manifests that must be refused, each with its field and a word of the remedy.

The same table is run against the checks alone, and through `kubectl apply`.
"""

from cluster.support import drive, manifest, mount, rules, sandbox, template


def at(*paths):
    return template(
        volumeMounts=[{"name": f"m{index}", "mountPath": path} for index, path in enumerate(paths)]
    )


def workspace(**fields):
    return template(workspaces=[{"name": "dev"} | fields])


def files(*each):
    return workspace(system={"files": list(each)})


def permission(**fields):
    return drive(permissions=[{"labels": {"team": "a"}} | fields])


def acl(path, access="rw"):
    return sandbox("s", mount(acls=[{"path": path, "access": access}]))


PATH = "spec.volumeMounts[0].mountPath"
RULE = "spec.mounts[0].acls[0].path"
FILE = "spec.workspaces[0].system.files[0]"

CASES = {
    "relative mount path": (at("work"), PATH, "write '/work'"),
    "dot": (at("/a/./b"), PATH, "write '/a/b'"),
    "dot dot": (at("/a/../b"), PATH, "write '/b'"),
    "doubled slash": (at("//a"), PATH, "write '/a'"),
    "trailing slash": (at("/a/"), PATH, "write '/a'"),
    "root": (at("/"), PATH, "choose a directory"),
    "long name": (at("/" + "é" * 128), PATH, "255 bytes"),
    "inside another": (at("/a", "/a/b"), "spec.volumeMounts[1].mountPath", "side by side"),
    "around another": (at("/a/b", "/a"), "spec.volumeMounts[1].mountPath", "side by side"),
    **{
        f"reserved {path}": (at(path), PATH, "reserved; choose another")
        for path in ("/run", "/run/sandbox/x", "/var/run/sandbox", "/var/lib", "/proc", "/sys/fs", "/dev/shm")
    },
    "a user that the namespace lacks": (
        template(pod={"hostUsers": False}, workspaces=[{"name": "dev", "runAsUser": 65536}]),
        "spec.workspaces[0].runAsUser",
        "choose a lower one",
    ),
    "33 mounts": (at(*(f"/m{n}" for n in range(33))), "spec.volumeMounts", "limit is 32"),
    "mount name twice": (
        template(volumeMounts=[{"name": "a", "mountPath": path} for path in ("/a", "/b")]),
        "spec.volumeMounts[1].name",
        "rename one",
    ),
    "mount for no such workspace": (
        template(volumeMounts=[{"name": "a", "mountPath": "/a", "workspaces": ["web"]}]),
        "spec.volumeMounts[0].workspaces[0]",
        "use dev",
    ),
    "template rule outside its mount": (
        template(volumeMounts=[{"name": "a", "mountPath": "/a", "acls": rules(ro="/b/**")}]),
        "spec.volumeMounts[0].acls[0].path",
        "/a",
    ),
    "9 workspaces": (
        template(workspaces=[{"name": f"w{n}"} for n in range(9)]),
        "spec.workspaces",
        "limit is 8",
    ),
    "no workspaces": (template(workspaces=[]), "spec.workspaces", "may not be empty"),
    "workspace twice": (template(workspaces=[{"name": "a"}] * 2), "spec.workspaces[1].name", "rename one"),
    "workspace name": (workspace(name="Dev"), "spec.workspaces[0].name", "lower-case"),
    "env from a secret": (
        workspace(env=[{"name": "A", "valueFrom": {"secretKeyRef": {"name": "s", "key": "k"}}}]),
        "spec.workspaces[0].env[0].valueFrom",
        "'value'",
    ),
    "privileged workspace": (
        workspace(securityContext={}),
        "spec.workspaces[0].securityContext",
        "unknown field",
    ),
    "host network": (template(pod={"hostNetwork": True}), "spec.pod.hostNetwork", "unknown field"),
    "service account": (
        template(pod={"serviceAccountName": "a"}),
        "spec.pod.serviceAccountName",
        "unknown field",
    ),
    "command as text": (workspace(command="sleep 1"), "spec.workspaces[0].command", "write a list"),
    "decimal file mode": (files({"path": "/a", "mode": 755}), f"{FILE}.mode", '"0755"'),
    "setuid file": (files({"path": "/a", "mode": "4755"}), f"{FILE}.mode", "three octal digits"),
    "file in /proc": (files({"path": "/proc/x"}), f"{FILE}.path", "reserved"),
    "file on a mount path": (files({"path": "/workspace"}), f"{FILE}.path", "name a file"),
    "blank lockdown": (workspace(lockdown=None), "spec.workspaces[0].lockdown", "write {}"),
    "blank egress": (workspace(lockdown={"egress": None}), "spec.workspaces[0].lockdown.egress", "write {}"),
    "host for a network": (
        workspace(lockdown={"egress": {"cidrs": ["10.0.0.1/8"]}}),
        "spec.workspaces[0].lockdown.egress.cidrs[0]",
        "10.0.0.0/8",
    ),
    "restriction without a lifetime": (
        workspace(restriction={}),
        "spec.workspaces[0].restriction.lifetime",
        "add it",
    ),
    "path that no workspace gets": (
        workspace(restriction={"lifetime": "ALWAYS"}),
        "spec.volumeMounts[0].workspaces",
        "name one",
    ),
    "policy's name": (manifest("SandboxPolicy", "mine", {}), "metadata.name", "default"),
    "protected value": (
        manifest("SandboxPolicy", "default", {"protectedLabels": ["team=a"]}),
        "spec.protectedLabels[0]",
        "label key",
    ),
    "four permissions": (
        drive(permissions=[{"labels": {"n": str(n)}} for n in range(4)]),
        "spec.permissions",
        "limit is 3",
    ),
    "permission without labels": (
        drive(permissions=[{"mode": "read"}]),
        "spec.permissions[0].labels",
        "add it",
    ),
    "empty labels": (permission(labels={}), "spec.permissions[0].labels", "may not be empty"),
    "boolean label": (permission(labels={"a": True}), "spec.permissions[0].labels.a", "in quotes"),
    "wildcard label": (permission(labels={"a": "*"}), "spec.permissions[0].labels", "no wildcards"),
    "unknown system label": (
        permission(labels={"sandgate.dev/x": "a"}),
        "spec.permissions[0].labels",
        "/owner",
    ),
    "permission mode": (permission(mode="write"), "spec.permissions[0].mode", "'read-write'"),
    "scope that climbs": (permission(path="/a/../.."), "spec.permissions[0].path", "write '/'"),
    "misspelt permissions": (drive(permisions=[]), "spec.permisions", "did you mean 'permissions'"),
    "permissions beside spec": (drive() | {"permissions": []}, "permissions", "spec.permissions"),
    "access mode": (drive(accessMode="ReadWriteOnce"), "spec.accessMode", "'RWO'"),
    "quota": (drive(quota="20GB"), "spec.quota", "20Gi"),
    "duration": (drive(failoverAfter="5 minutes"), "spec.failoverAfter", "5m"),
    "two sources": (drive(source={"drive": "a", "snapshot": "b"}), "spec.source", "exactly one"),
    "no source": (drive(source={}), "spec.source", "exactly one"),
    "its own fork": (drive(source={"drive": "d"}), "spec.source.drive", "name another"),
    "restore without a token": (drive(restore={"snapshot": "a"}), "spec.restore.token", "add it"),
    "snapshot of nothing": (manifest("DriveSnapshot", "a", {}), "spec.drive", "add it"),
    "relative rule": (acl("src/**"), RULE, "start it with the mount's path"),
    "unclean rule": (acl("/workspace/../etc"), RULE, ".."),
    "rule outside its mount": (acl("/data/**"), RULE, "/workspace"),
    "braces": (acl("/workspace/{a,b}"), RULE, "rule"),
    "negation": (acl("!/workspace/a"), RULE, "deny"),
    "long pattern": (acl("/workspace" + "/aaaaaaaaa" * 102), RULE, "024"),
    "257 rules": (
        sandbox("s", mount(acls=rules(ro=[f"/workspace/{n}" for n in range(257)]))),
        "spec.mounts[0].acls",
        "limit is 256",
    ),
    "rule access": (acl("/workspace/**", "write"), "spec.mounts[0].acls[0].access", "'rw'"),
    "misspelt acls": (sandbox("s", mount(acl=[])), "spec.mounts[0].acl", "did you mean 'acls'"),
    "blank acls": (sandbox("s", mount(acls=None)), "spec.mounts[0].acls", "write []"),
    "misspelt access": (sandbox(acess={"mode": "Shared"}), "spec.acess", "did you mean 'access'"),
    "sharing mode": (sandbox(access={"mode": "private"}), "spec.access.mode", "'Private'"),
    "two sources of a Sandbox": (
        sandbox(source={"sandbox": "a", "snapshot": "b"}),
        "spec.source",
        "exactly one",
    ),
    "a Sandbox that is its own fork": (
        sandbox(source={"sandbox": "s"}),
        "spec.source.sandbox",
        "name another",
    ),
    "expiry with no unit": (sandbox(expiry={"pauseAfter": "30"}), "spec.expiry.pauseAfter", "30s, 5m"),
    "mount point twice": (sandbox("s", mount(), mount("e")), "spec.mounts[1].mountPoint", "list it once"),
    "drive twice": (sandbox("s", mount(), mount(at="/data")), "spec.mounts[1].drive", "once"),
    "mount of nothing": (sandbox("s", {"mountPoint": "/workspace"}), "spec.mounts[0].drive", "name a Drive"),
    "variable name": (sandbox(env=[{"name": "A;B"}]), "spec.env[0].name", "underscores"),
    "number as a value": (sandbox(env=[{"name": "A", "value": 1}]), "spec.env[0].value", "in quotes"),
    "lockdown that never begins": (
        template(
            workspaces=[{"name": "a", "restriction": {"lifetime": "ALWAYS"}, "lockdown": {}}, {"name": "b"}]
        ),
        "spec.workspaces[0].lockdown",
        "use STARTUP",
    ),
    "1,025 variables": (sandbox(env=[{"name": f"V{n}"} for n in range(1025)]), "spec.env", "limit is 1,024"),
    "audit level": (sandbox(audit="None"), "spec.audit", "'Denials'"),
    "long sandbox name": (sandbox("s" * 64), "metadata.name", "63 characters"),
}


def assert_explains(said, field, remedy):
    lines = [line for line in said.splitlines() if f"{field}: " in line]
    assert lines, said
    assert remedy in lines[0].partition(f"{field}: ")[2], said
