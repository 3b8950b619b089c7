"""A real S3 server, SeaweedFS. Tests use `Server`; dev/s3.sh runs this file.

usage: s3server.py serve|prepare|tidy DIRECTORY ADDRESS PORT, with the keys in AWS_* variables
"""

import contextlib
import hashlib
import hmac
import http.client
import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

WEED = Path(sys.executable).with_name("weed")
BUCKET, REGION = "sandgate", "us-east-1"
_PORTS = [f"{part}.{port}" for part in ("s3", "master", "volume", "filer") for port in ("port", "port.grpc")]


class Server:
    """On loopback, with the bucket made. It keeps its data and its address across `stop` and `start`."""

    def __init__(self, directory):
        self.directory, self.port = Path(directory), _free_ports()
        self.keys = "sandgate-test-id", "sandgate-test-secret"
        self._process = None

    def environment(self):
        return {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.port}",
            "AWS_REGION": REGION,
            "AWS_ALLOW_HTTP": "true",
            "AWS_ACCESS_KEY_ID": self.keys[0],
            "AWS_SECRET_ACCESS_KEY": self.keys[1],
        }

    def start(self):
        self.directory.mkdir(parents=True, exist_ok=True)
        with open(self.directory / "log", "ab") as log:
            self._process = subprocess.Popen(
                # It must not outlive a test run that is killed.
                ["setpriv", "--pdeathsig=KILL", *_command(self.directory, "127.0.0.1", self.port)],
                env=_server_environment(self.keys),
                cwd=self.directory,
                stdout=log,
                stderr=log,
            )
        try:
            _prepare("127.0.0.1", self.port, self.keys)
        except BaseException as error:
            self.stop()
            error.add_note((self.directory / "log").read_text(errors="replace")[-2000:])
            raise

    def stop(self):
        if self._process:
            self._process.kill()
            self._process.wait()
            self._process = None
            _tidy(self.port)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


def _command(directory, address, port):
    return [
        str(WEED),
        "server",
        f"-dir={directory}",
        # Only the S3 gateway asks for credentials, so the parts behind it stay on loopback.
        "-ip=127.0.0.1",
        "-ip.bind=127.0.0.1",
        "-s3",
        f"-s3.ip.bind={address}",
        *(f"-{name}={port + n}" for n, name in enumerate(_PORTS)),
        "-s3.port.iceberg=0",
        "-s3.port.lance=0",
        "-s3.autoCreateBucket=false",
        "-master.telemetry=false",
        "-master.volumeSizeLimitMB=1024",
        "-volume.max=100",
        "-volume.preStopSeconds=0",
    ]


def _server_environment(keys):
    return {
        "PATH": os.environ["PATH"],
        "AWS_ACCESS_KEY_ID": keys[0],
        "AWS_SECRET_ACCESS_KEY": keys[1],
        # Without a signing key, the gateway's gRPC port would take new identities from anyone.
        "WEED_JWT_FILER_SIGNING_KEY": hashlib.sha256(keys[1].encode()).hexdigest(),
    }


def _free_ports():
    """The first of a run of free ports, below those that the kernel gives to clients."""
    while True:
        first = random.SystemRandom().randrange(20000, 30000, len(_PORTS))
        with contextlib.suppress(OSError):
            for port in range(first, first + len(_PORTS)):
                socket.create_server(("127.0.0.1", port)).close()
            return first


def _prepare(address, port, keys):
    """Make the bucket, and wait until a conditional write works."""
    key = f"/{BUCKET}/ready-{os.urandom(8).hex()}"
    steps = [
        ("PUT", f"/{BUCKET}", b"", {}, (200, 409)),
        ("PUT", key, b"ready", {"If-None-Match": "*"}, (200, 412)),
        ("PUT", key, b"again", {"If-None-Match": "*"}, (412,)),
        ("GET", key, b"", {}, (200,)),
        ("DELETE", key, b"", {}, (204,)),
    ]
    deadline = time.monotonic() + 90
    for method, path, body, headers, wanted in steps:
        while (answer := _request(f"{address}:{port}", keys, method, path, body, headers)) not in wanted:
            if time.monotonic() > deadline:
                raise TimeoutError(f"the S3 server did not start: {method} {path} gives {answer}")
            time.sleep(0.1)


def sign(host, keys, method, path, body):
    """The headers for a request without a query. By hand, because obstore cannot make a bucket."""
    now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    content = hashlib.sha256(body).hexdigest()
    signed = {"host": host, "x-amz-content-sha256": content, "x-amz-date": now}
    names, scope = ";".join(signed), f"{now[:8]}/{REGION}/s3/aws4_request"
    canonical = "\n".join([method, path, "", *(f"{k}:{v}" for k, v in signed.items()), "", names, content])
    text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(canonical.encode()).hexdigest()}"
    mac = f"AWS4{keys[1]}".encode()
    for part in *scope.split("/"), text:
        mac = hmac.digest(mac, part.encode(), "sha256")
    proof = f"AWS4-HMAC-SHA256 Credential={keys[0]}/{scope}, SignedHeaders={names}, Signature={mac.hex()}"
    return signed | {"Authorization": proof}


def _request(host, keys, method, path, body, headers):
    try:
        with contextlib.closing(http.client.HTTPConnection(host, timeout=15)) as connection:
            connection.request(method, path, body, headers | sign(host, keys, method, path, body))
            return connection.getresponse().status
    except (OSError, http.client.HTTPException) as error:
        return error


def _tidy(first):
    """SeaweedFS leaves a socket in /tmp for each port."""
    for port in range(first, first + len(_PORTS)):
        for path in Path("/tmp").glob(f"seaweedfs-*-{port}.sock"):
            path.unlink(missing_ok=True)


def _main(action, directory, address, port):
    if action == "tidy":
        _tidy(int(port))
        return
    keys = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
    if action == "prepare":
        _prepare(address, int(port), keys)
    else:
        os.chdir(directory)
        os.execve(WEED, _command(directory, address, int(port)), _server_environment(keys))


if __name__ == "__main__":
    _main(*sys.argv[1:])
