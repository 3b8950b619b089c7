from cluster import support

NODE = "node3"
MEMORY = {"resources": {"limits": {"memory": "128Mi"}}}
HOG = ["python", "-c", "b'x' * (512 << 20)"]


def template(*workspaces, write_cache=False, **pod):
    here = support.on(NODE) | {"tolerations": [{"key": "virtual", "operator": "Exists"}]}
    return support.template(
        workspaces=list(workspaces or [{"name": "dev"}]), pod=here | pod, writeCache=write_cache
    )


def start(client, **fields):
    client.drives.get_or_create("d")
    return client.sandboxes.create("s", template="t", mounts={"/workspace": "d"}, **fields)


def out(box, script):
    return box.run(script, check=True).stdout.strip()
