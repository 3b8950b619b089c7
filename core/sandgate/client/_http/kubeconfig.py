"""Finding the context to use, in kubeconfig files merged as kubectl merges them.

The `kubernetes` package's merger takes `current-context` from the last file and not the first, which would
send requests to another cluster than kubectl's. It also fails on an empty file, and on UTF-16.
"""

import base64
import dataclasses
import os
import pathlib

import yaml

from sandgate.client._text import Json
from sandgate.client.errors import ConfigError

_SERVICE_ACCOUNT = pathlib.Path("/var/run/secrets/kubernetes.io/serviceaccount")
_PATH_KEYS = "certificate-authority", "client-certificate", "client-key", "tokenFile"


@dataclasses.dataclass(frozen=True)
class Context:
    name: str
    namespace: str
    cluster: Json
    user: Json = dataclasses.field(repr=False)
    files: str


def load(kubeconfig: str | None, name: str | None) -> Context:
    files = _files(kubeconfig)
    documents = _read(files)
    if not documents:
        if not (kubeconfig or name) and "KUBERNETES_SERVICE_HOST" in os.environ and _SERVICE_ACCOUNT.exists():
            return _of_this_pod()
        raise ConfigError(f"there is no kubeconfig at {files}; name one with `kubeconfig=`")
    contexts = _entries(documents, "context")
    name = name or next(filter(None, (each.get("current-context") for each in documents.values())), None)
    if name not in contexts:
        problem = f"has no context {name}" if name else "has no current context"
        known = ", ".join(contexts) or "none"
        raise ConfigError(f"the kubeconfig {files} {problem}; choose one with `context=` (it has {known})")
    chosen = contexts[name]
    cluster = _entries(documents, "cluster").get(chosen.get("cluster", ""), {})
    if not cluster.get("server"):
        raise ConfigError(
            f"in the kubeconfig {files}, context {name} names no cluster with a server; add one"
        )
    if not str(cluster["server"]).lower().startswith(("http://", "https://")):
        cluster["server"] = f"https://{cluster['server']}"
    user = _entries(documents, "user").get(chosen.get("user", ""), {})
    return Context(name, chosen.get("namespace") or "default", cluster, user, files)


def context_names(kubeconfig: str | None) -> list[str]:
    return list(_entries(_read(_files(kubeconfig)), "context"))


def content(entry: Json, key: str) -> bytes | None:
    """What a kubeconfig gives either in place or as a file."""
    if data := entry.get(f"{key}-data"):
        return base64.b64decode(data)
    return pathlib.Path(entry[key]).read_bytes() if entry.get(key) else None


def _files(kubeconfig: str | None) -> str:
    return kubeconfig or os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")


def _read(files: str) -> dict[str, Json]:
    documents = {}
    for file in filter(os.path.exists, map(os.path.expanduser, files.split(os.pathsep))):
        try:
            with open(file, "rb") as stream:
                documents[file] = yaml.safe_load(stream) or {}
        except OSError as error:
            raise ConfigError(f"cannot read the kubeconfig {file}: {error.strerror}") from error
        except yaml.YAMLError as error:
            raise ConfigError(f"the kubeconfig {file} is not valid YAML: {error}") from error
        if not isinstance(documents[file], dict):
            raise ConfigError(f"{file} is not a kubeconfig; name one with `kubeconfig=`")
    return documents


def _entries(documents: dict[str, Json], kind: str) -> dict[str, Json]:
    """The first file to define a name wins."""
    found: dict[str, Json] = {}
    for file, document in documents.items():
        try:
            for each in document.get(f"{kind}s") or ():
                found.setdefault(str(each["name"]), _anchored(each.get(kind) or {}, file))
        except (AttributeError, KeyError, TypeError) as error:
            raise ConfigError(f"the {kind}s of {file} are malformed; see: kubectl config view") from error
    return found


def _anchored(entry: Json, file: str) -> Json:
    """A relative path starts from the file that holds it."""
    base = os.path.dirname(os.path.abspath(file))
    entry = entry | {key: os.path.join(base, entry[key]) for key in _PATH_KEYS if entry.get(key)}
    if (plugin := entry.get("exec")) and os.sep in plugin["command"]:
        entry["exec"] = plugin | {"command": os.path.join(base, plugin["command"])}
    return entry


def _of_this_pod() -> Context:
    host, port = os.environ["KUBERNETES_SERVICE_HOST"], os.environ.get("KUBERNETES_SERVICE_PORT", "443")
    cluster = {
        "server": f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}",
        "certificate-authority": str(_SERVICE_ACCOUNT / "ca.crt"),
    }
    user = {"tokenFile": str(_SERVICE_ACCOUNT / "token")}
    namespace = (_SERVICE_ACCOUNT / "namespace").read_text().strip()
    return Context("in-cluster", namespace, cluster, user, str(_SERVICE_ACCOUNT))
