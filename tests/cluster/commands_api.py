"""The commands API with no client in between, as its reference describes it."""

import base64
import json
import urllib.parse
import uuid

from cluster import direct, support


class Refused(Exception):
    def __init__(self, status):
        super().__init__(status["message"])
        self.code, self.reason = status["code"], status["reason"]


class Commands:
    """One user's requests about one Sandbox."""

    def __init__(self, user, sandbox="s"):
        self.user = user.user
        self.route = f"/apis/data.sandgate.dev/v1alpha1/namespaces/{user.namespace}/sandboxes/{sandbox}/exec"

    def call(self, method, path="", body=None, **query):
        """The lines of the answer."""
        data = json.dumps(body) if isinstance(body, dict) else body
        target = f"{self.route}{path}?{urllib.parse.urlencode(query)}"
        status, text = direct.request(support.KUBECONFIG, method, target, data, user=self.user)
        if status != 200:
            raise Refused(json.loads(text))
        return [json.loads(line) for line in text.splitlines() if line]

    def refusal(self, method, path="", body=None, **query):
        """None if the request is answered."""
        try:
            self.call(method, path, body, **query)
        except Refused as refused:
            return refused
        return None

    def run(self, script, *, id=None, workspace="", **fields):
        """The status, with the output as `stdout` and `stderr`. A list of arguments goes to no shell."""
        start = {"args": [script], "shell": True} if isinstance(script, str) else {"args": script}
        return joined(self.call("PUT", f"/{id or uuid.uuid4()}", start | fields, workspace=workspace))

    def read(self, id, **query):
        return joined(self.call("GET", f"/{id}", **query))

    def ids(self):
        return [each["id"] for each in self.call("GET")[0]["items"]]


def joined(lines):
    *events, status = lines
    for stream in ("stdout", "stderr"):
        status[stream] = "".join(
            base64.b64decode(each["data"]).decode() if each["kind"] == "Output" else f"<{each['reason']}>"
            for each in events
            if each["stream"] == stream
        )
    return status
