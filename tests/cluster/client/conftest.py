import asyncio
import inspect
import threading
import uuid

import pytest
from cluster import support
from cluster.conftest import ROLES

import sandgate

BARE = {"name": "bare", "image": "sandgate-bare:test", "runAsUser": 1234, "readOnlyRoot": True}


@pytest.fixture(scope="module")
def team(installation):
    """One namespace for a module. Its template `t` has `dev`, and `bare`, whose image has no shell."""
    kube = support.Kubectl(f"test-{uuid.uuid4().hex[:8]}")
    labels = {"sandgate-test": "", "pod-security.kubernetes.io/enforce": "restricted"}
    bindings = [
        {
            "apiVersion": "rbac.authorization.k8s.io/v1",
            "kind": "RoleBinding",
            "metadata": {"name": user},
            "roleRef": {"kind": "ClusterRole", "name": role},
            "subjects": [{"kind": "User", "name": user}],
        }
        for user, role in ROLES.items()
    ]
    namespace = {
        "apiVersion": "v1",
        "kind": "Namespace",
        "metadata": {"name": kube.namespace, "labels": labels},
    }
    kube.apply(namespace, *bindings, verb=("create",))
    setup = support.script("/etc/sandbox.d/setup", "echo set up")
    kube.as_("ada").apply(support.template(workspaces=[{"name": "dev", "system": {"files": [setup]}}, BARE]))
    yield kube
    kube("delete", "namespace", kube.namespace, "--wait=false")


class Awaited:
    """Lets a test's plain code drive the async client, on a loop that is not the sync client's."""

    def __init__(self, inner, loop):
        self._inner, self._loop = inner, loop

    def __getattr__(self, name):
        found = getattr(self._inner, name)
        if not inspect.ismethod(found):
            return self._wrap(found)
        return lambda *arguments, **options: self._wrap(found(*arguments, **options))

    def __enter__(self):
        return self._wrap(self._inner.__aenter__())

    def __exit__(self, *failure):
        self._wrap(self._inner.__aexit__(*failure))

    def __iter__(self):
        return self

    def __next__(self):
        try:
            return self._wrap(anext(self._inner))
        except StopAsyncIteration:
            raise StopIteration from None

    def _wrap(self, value):
        async def awaited():
            return await value

        if inspect.isawaitable(value):
            return self._wrap(asyncio.run_coroutine_threadsafe(awaited(), self._loop).result())
        if isinstance(value, list):
            return [self._wrap(each) for each in value]
        is_async = inspect.isasyncgen(value) or type(value).__name__.startswith("Async")
        return Awaited(value, self._loop) if is_async else value


@pytest.fixture(scope="module")
def connect(team):
    """Makes a client of a user."""
    made, loop = [], asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def connect(user="alice", kind="sync"):
        options = {"kubeconfig": support.KUBECONFIG, "namespace": team.namespace, "as_user": user}
        options["wait_timeout"] = support.PATIENCE
        made.append(
            sandgate.Client(**options) if kind == "sync" else Awaited(sandgate.AsyncClient(**options), loop)
        )
        return made[-1]

    yield connect
    for each in made:
        each.close()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture(scope="module", params=["sync", "async"])
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def client(connect, kind):
    return connect(kind=kind)
