"""What lies outside a pod in the tests of egress: a resolver, and servers for every name under .test.

`python outside.py DIRECTORY` runs it, in a network namespace with no route out. It logs all that reaches it.
The first label of a name says how it resolves: see `addresses_of`.
"""

import asyncio
import contextlib
import datetime
import hashlib
import io
import json
import mimetypes
import pathlib
import socket
import ssl
import subprocess
import sys
import tarfile
import threading
import urllib.parse
import zipfile

# The first two are set aside for documentation, and count as public.
ADDRESS, BLOCKED, PRIVATE = "203.0.113.10", "203.0.113.99", "10.99.0.10"
IPV6 = "2001:db8::10"
NAMES = "*.example.test", "*.cdn.example.test"
GREETING_PORT, ECHO_PORT, FAST_PORT, FAST_TLS_PORT = 22, 7, 8080, 9443
BLOCK = bytes(range(256)) * 4096


def authority(home):
    """The certificate of the servers' authority. It is made once."""
    if not (home / "ca.pem").exists():
        _make_certificates(home)
    return (home / "ca.pem").read_text()


def _make_certificates(home):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    now, year = datetime.datetime.now(datetime.UTC) - datetime.timedelta(days=1), datetime.timedelta(days=365)
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in ("Test authority", "Test server")}

    def issue(subject, extension):
        issuer, named = (x509.Name.from_rfc4514_string(f"CN={each}") for each in ("Test authority", subject))
        builder = x509.CertificateBuilder(
            issuer, named, keys[subject].public_key(), x509.random_serial_number(), now, now + 5 * year
        )
        signed = builder.add_extension(extension, critical=True).sign(keys["Test authority"], hashes.SHA256())
        return signed.public_bytes(serialization.Encoding.PEM)

    key = keys["Test server"].private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    home.mkdir(exist_ok=True)
    (home / "server.pem").write_bytes(
        issue("Test server", x509.SubjectAlternativeName(map(x509.DNSName, NAMES))) + key
    )
    (home / "ca.pem").write_bytes(issue("Test authority", x509.BasicConstraints(ca=True, path_length=None)))


class Outside:
    """The handle of a test. `enter` is the command that runs a program in the servers' namespace."""

    def __init__(self, home, enter):
        self.home, self.enter, self.authority = home, enter, authority(home)
        (home / "log").write_text("")
        for address in (ADDRESS, BLOCKED, PRIVATE, IPV6):
            subprocess.run([*enter, "ip", "address", "replace", address, "dev", "lo"], check=True)
        with open(home / "errors", "w") as errors:
            self.process = subprocess.Popen(
                [*enter, sys.executable, __file__, home],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
            )
        assert self.process.stdout.readline() == b"ready\n", (home / "errors").read_text()

    def close(self):
        self.process.kill()
        self.process.communicate()

    def log(self, kind, containing=""):
        lines = (self.home / "log").read_text().split("\n")[:-1]
        return [each for line in lines if containing in line and (each := json.loads(line))["kind"] == kind]

    def publish_packages(self):
        """A wheel, an npm package and a git repository, all named `greeting`, under /files."""
        files = self.home / "files"
        subprocess.run(["rm", "-rf", files], check=True)
        (files / "simple/greeting").mkdir(parents=True)
        wheel = "greeting-1.0-py3-none-any.whl"
        (files / "simple/greeting/index.html").write_text(
            f'<a href="https://a.cdn.example.test/files/{wheel}">{wheel}</a>'
        )
        with zipfile.ZipFile(files / wheel, "w") as archive:
            archive.writestr("greeting.py", "print('hello from pip')")
            archive.writestr(
                "greeting-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: greeting\nVersion: 1.0\n"
            )
            archive.writestr(
                "greeting-1.0.dist-info/WHEEL",
                "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
            )
            archive.writestr("greeting-1.0.dist-info/RECORD", "")
        package = {"name": "greeting", "version": "1.0.0"}
        with tarfile.open(files / "greeting.tgz", "w:gz") as archive:
            for name, text in {
                "package.json": json.dumps(package),
                "index.js": "console.log('hello from npm')",
            }.items():
                (entry := tarfile.TarInfo(f"package/{name}")).size = len(text)
                archive.addfile(entry, io.BytesIO(text.encode()))
        versions = {"1.0.0": package | {"dist": {"tarball": "https://a.cdn.example.test/files/greeting.tgz"}}}
        (files / "greeting").write_text(
            json.dumps({"name": "greeting", "dist-tags": {"latest": "1.0.0"}, "versions": versions})
        )
        script = (
            "git init -q source; cd source; echo hello from git >README; git add .;"
            "git -c user.name=test -c user.email=test@example.test commit -qm first;"
            "git clone -q --bare . ../greeting.git; git -C ../greeting.git update-server-info"
        )
        subprocess.run(["sh", "-ec", script], cwd=files, check=True)


def note(kind, **fields):
    LOG.write(json.dumps({"kind": kind, **fields}) + "\n")


def addresses_of(name, asked):
    label = name.partition(".")[0].partition("-")[0]
    if not name.endswith(".test") or label == "missing":
        return None
    if label == "rebinding":
        return [ADDRESS if asked <= 2 else PRIVATE]
    special = {
        "private": [PRIVATE],
        "loop": ["127.0.0.1"],
        "mapped": [f"::ffff:{PRIVATE}"],
        "blocked": [BLOCKED],
        "six": [IPV6],
        "mixed": [PRIVATE, ADDRESS],
    }
    return special.get(label, [ADDRESS])


class Resolver(asyncio.DatagramProtocol):
    def connection_made(self, transport):
        self.transport, self.asked = transport, {}

    def datagram_received(self, data, sender):
        import dns.message
        import dns.rrset

        query = dns.message.from_wire(data)
        question, response = query.question[0], dns.message.make_response(query)
        name = question.name.to_text(omit_final_dot=True)
        self.asked[name] = self.asked.get(name, 0) + 1
        note("query", name=name)
        if (found := addresses_of(name, self.asked[name])) is None:
            response.set_rcode(3)
        elif listed := [each for each in found if (":" in each) == (question.rdtype == 28)]:
            response.answer.append(dns.rrset.from_text(question.name, 0, "IN", question.rdtype, *listed))
        self.transport.sendto(response.to_wire(want_shuffle=False), sender)


class Sink(asyncio.DatagramProtocol):
    def datagram_received(self, data, sender):
        note("datagram", data=data.decode(errors="replace"))


async def application(scope, receive, send):
    if scope["type"] == "lifespan":
        return
    path, headers = scope["path"], [[name.decode(), value.decode()] for name, value in scope["headers"]]
    seen = {
        "method": scope.get("method"),
        "path": scope["raw_path"].decode(),
        "headers": headers,
        "version": scope["http_version"],
        "at": scope["server"][0],
    }
    if path != "/quiet":
        note("request", **seen)
    if scope["type"] == "websocket":
        while (message := await receive())["type"] != "websocket.disconnect":
            reply = (
                {"type": "websocket.send", "text": message["text"][::-1]}
                if "text" in message
                else {"type": "websocket.accept"}
            )
            await send(reply)
        return

    async def answer(status, body, *extra, more=False):
        length = [] if more else [(b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": status, "headers": [*extra, *length]})
        await send({"type": "http.response.body", "body": body, "more_body": more})

    query = dict(urllib.parse.parse_qsl(scope["query_string"].decode()))
    if path.startswith("/files/"):
        file = HOME / path[1:] / ("index.html" if path.endswith("/") else "")
        kind = (mimetypes.guess_type(file.name)[0] or "application/octet-stream").encode()
        await (
            answer(200, file.read_bytes(), (b"content-type", kind)) if file.is_file() else answer(404, b"")
        )
    elif path == "/redirect":
        await answer(302, b"", (b"location", query["to"].encode()))
    elif path.endswith("/stream"):
        # The rest comes only when the client has shown that it has the first part.
        await answer(200, b"first\n", more=True)
        await RELEASED.setdefault(query["id"], asyncio.Event()).wait()
        await send({"type": "http.response.body", "body": b"second\n"})
    elif path.endswith("/release"):
        RELEASED.setdefault(query["id"], asyncio.Event()).set()
        await answer(200, b"")
    elif path.endswith("/mebibytes"):
        await answer(200, b"", more=True)
        for _ in range(int(query["count"])):
            await send({"type": "http.response.body", "body": BLOCK, "more_body": True})
        await send({"type": "http.response.body"})
    else:
        digest, message = hashlib.sha256(), {"more_body": True}
        while message.get("more_body"):
            digest.update((message := await receive()).get("body", b""))
        shown = seen if path.endswith("/echo") else {"version": scope["http_version"]}
        await answer(200, json.dumps(shown | {"digest": digest.hexdigest()}).encode())


async def echo(reader, writer):
    port = writer.get_extra_info("sockname")[1]
    note("connection", port=port)
    writer.write(b"hello\n" * (port == GREETING_PORT))
    with contextlib.suppress(OSError), contextlib.closing(writer):
        while data := await reader.read(1 << 16):
            writer.write(data)
            await writer.drain()


def serve_fast(port, context):
    """For the benchmark: `GET /N` is N MiB, sent as fast as a file server would."""

    def answer(connection):
        with (
            contextlib.suppress(OSError),
            context.wrap_socket(connection, server_side=True) if context else connection as stream,
        ):
            stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while request := stream.recv(1 << 16):
                count = int(request.split()[1].split(b"/")[1])
                stream.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (count << 20))
                for _ in range(count):
                    stream.sendall(BLOCK)

    with socket.create_server((ADDRESS, port)) as server:
        while True:
            threading.Thread(target=answer, args=[server.accept()[0]], daemon=True).start()


async def main():
    import hypercorn.asyncio

    loop, context = asyncio.get_running_loop(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(HOME / "server.pem")
    for arguments in ((FAST_PORT, None), (FAST_TLS_PORT, context)):
        threading.Thread(target=serve_fast, args=arguments, daemon=True).start()
    for address in (ADDRESS, IPV6):
        await loop.create_datagram_endpoint(Resolver, (address, 53))
    await loop.create_datagram_endpoint(Sink, (ADDRESS, 443))
    servers = [
        await asyncio.start_server(echo, [ADDRESS, IPV6], port, backlog=1024)
        for port in (GREETING_PORT, ECHO_PORT)
    ]
    places = ADDRESS, BLOCKED, PRIVATE, f"[{IPV6}]"
    config = hypercorn.Config.from_mapping(
        bind=[f"{each}:{port}" for each in places for port in (443, 8443)],
        insecure_bind=[f"{each}:80" for each in places],
        certfile=str(HOME / "server.pem"),
        keyfile=str(HOME / "server.pem"),
        keep_alive_timeout=600,
        keep_alive_max_requests=1 << 30,
        backlog=1024,
    )

    async def until_abandoned():
        print("ready", flush=True)
        await asyncio.to_thread(sys.stdin.read)

    await hypercorn.asyncio.serve(application, config, shutdown_trigger=until_abandoned)
    del servers


if __name__ == "__main__":
    HOME, RELEASED = pathlib.Path(sys.argv[1]), {}
    with open(HOME / "log", "a", buffering=1) as LOG:
        asyncio.run(main())
