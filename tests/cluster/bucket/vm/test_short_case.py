import outside
from cluster import support
from cluster.bucket.vm import node
from cluster.bucket.vm.node import NODE, out


def test_rules_hosts_memory_and_a_pause_on_a_node_like_users(kernel, kube, ada, client, world):
    api = {"name": "api.example.test", "credential": {"secret": "key"}}
    kube.apply(support.secret("key", "egress", value="sk-virtual"))
    ada.apply(
        node.template(
            {"name": "dev", "lockdown": {"egress": {"hosts": [api]}}} | node.MEMORY,
            {"name": "free"},
            write_cache=True,
        )
    )
    box = node.start(client)
    pod = ada.get("pod", ada.status()["podName"])
    facts = support.on_node(NODE, "uname -r; stat -fc %T /sys/fs/cgroup; cat /proc/1/comm").stdout.split()
    assert (facts[0].startswith(f"{kernel}."), *facts[1:]) == (True, "cgroup2fs", "systemd")
    assert out(box, "echo home >~/f; echo key >.env; cat /proc/self/attr/current").endswith("(enforce)")

    holder = box.start("exec 3>>log; echo kept >&3; until [ -e go ]; do sleep .2; done; echo lost >&3")
    support.eventually(lambda: out(box, "cat log || true") == "kept")
    box.set_acls({"/workspace/**": "rw", "/workspace/.env": "deny", "/workspace/log": "ro"})
    out(box, "touch go")
    assert "Permission denied" in holder.wait().stderr
    assert client.drives.get("d").read("/log") == b"kept\n"
    assert [each.rule for each in box.run("cat .env").denials] == ["/workspace/.env"]

    fetch = f"curl -sS --resolve other.example.test:80:{outside.ADDRESS} http://other.example.test"
    assert "digest" in out(box, "curl -sS https://api.example.test")
    assert [each.path for each in box.run(fetch).denials] == ["http://other.example.test/"]
    assert "digest" in out(box.workspace("free"), fetch)
    assert [dict(each["headers"]).get("authorization") for each in world.log("request")] == [
        "sk-virtual",
        None,
    ]

    assert box.run(node.HOG).exit_code == 137
    support.assert_same_pod(ada, pod)

    box.pause()
    box.resume()
    assert out(box, "cat ~/f") == "home"
