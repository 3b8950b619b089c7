"""The file API over a Drive in memory, with scripted faults."""

import base64
import dataclasses
import io
import itertools
import json
import tarfile
import urllib.parse

from cli import apiserver

_versions = itertools.count()


@dataclasses.dataclass
class Node:
    type: str = "file"
    data: bytes = b""
    mode: int = 0o644
    mtime: int = 1_600_000_000_123_456_789
    etag: str = dataclasses.field(default_factory=lambda: f'"{next(_versions)}"')


class Refusal(Exception):
    """A code and a message."""


class Drive:
    def __init__(self):
        self.nodes = {b"/": Node("directory", mode=0o755)}
        self.uploads, self.log, self.watches = {}, [], []
        self._faults = []

    def put(self, path, data=b"", **attributes):
        path = path if isinstance(path, bytes) else path.encode()
        if (parent := path.rpartition(b"/")[0]) and parent not in self.nodes:
            self.put(parent, type="directory", mode=0o755)
        self.nodes[path] = Node(data=data, **attributes)
        return self.entry(path)

    def on(self, request, fault, *, after=0, times=1):
        """Script such requests as "PUT upload".

        A fault is a code; "lost" for work that is done and not answered; "cut" for half an answer; bytes
        or a dict to answer with; or a function to call first, which may return one of those.
        """
        self._faults.append((request, iter([None] * after + [fault] * times)))

    def mend(self):
        self._faults.clear()
        self.log.clear()

    def fault(self, request):
        due = [next(faults, None) for wanted, faults in self._faults if wanted == request]
        found = next((each for each in due if each is not None), None)
        return found() if callable(found) else found

    def asked(self, request):
        return [each for each in self.log if each.request_name == request]

    def node(self, path):
        if path not in self.nodes:
            raise Refusal(404, "there is no such path")
        return self.nodes[path]

    def entry(self, path):
        node = self.node(path)
        found = {"type": node.type, "size": len(node.data), "mode": f"{node.mode:04o}", "uid": 1, "gid": 2}
        found |= {"mtimeNs": node.mtime, "etag": node.etag}
        for key, name in ({"path": path} | ({"target": node.data} if node.type == "symlink" else {})).items():
            found[key] = name.decode(errors="replace")
            if found[key].encode() != name:
                found[f"{key}Base64"] = base64.b64encode(name).decode()
        return found

    def beneath(self, path, after=b""):
        prefix = path.rstrip(b"/") + b"/"
        names = (each[len(prefix) :].split(b"/") for each in self.nodes if each.startswith(prefix))
        return [
            (prefix + b"/".join(each), b"/".join(each)) for each in sorted(names) if each > after.split(b"/")
        ]


def member(name, node):
    info = tarfile.TarInfo(name.decode(errors="surrogateescape"))
    info.mode, info.pax_headers = node.mode, {"mtime": f"{node.mtime // 10**9}.{node.mtime % 10**9:09}"}
    info.type = {"file": tarfile.REGTYPE, "directory": tarfile.DIRTYPE}.get(node.type, tarfile.SYMTYPE)
    if node.type != "file":
        info.linkname = node.data.decode(errors="surrogateescape")
        return info.tobuf()
    info.size = len(node.data)
    return info.tobuf() + node.data + bytes(-info.size % 512)


class Handler(apiserver.Handler):
    def serve(self):
        url = urllib.parse.urlsplit(self.path)
        if "/data.sandgate.dev/" not in url.path:
            return super().serve()
        *_, name, operation = url.path.split("/")
        self.drive, self.request_name = self.server.drive, f"{self.command} {operation}"
        pairs = urllib.parse.parse_qsl(url.query, encoding="latin-1")
        self.query = {key: value.encode("latin-1") for key, value in pairs}
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.drive.log.append(self)
        self.code, self.extra = 200, {}
        fault = self.drive.fault(self.request_name)
        try:
            if name != "d":
                raise Refusal(404, f"there is no Drive {name}")
            if isinstance(fault, int):
                raise Refusal(fault, f"scripted {fault}; try again")
            work = getattr(self, f"{self.command.lower()}_{operation}")
            said = fault if isinstance(fault, bytes | dict) else work(self.query["path"])
        except Refusal as refusal:
            self.code, said = refusal.args[0], {"message": refusal.args[1]}
        if fault != "lost":
            self.reply(said if isinstance(said, bytes) else json.dumps(said).encode(), whole=fault != "cut")
        return None

    do_GET = do_PUT = do_POST = do_DELETE = serve

    def reply(self, data, *, whole):
        self.send_response(self.code)
        for name, value in (self.extra | {"Content-Length": len(data)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data if whole else data[: len(data) // 2])

    def get_stat(self, path):
        return self.drive.entry(path)

    def get_list(self, path):
        found = self.drive.beneath(path, bytes.fromhex(self.query.get("continue", b"").decode()))
        found = [each for each in found if "recursive" in self.query or b"/" not in each[1]]
        page = found[: int(self.query["limit"])]
        more = {"continue": page[-1][1].hex()} if page != found else {}
        return {"items": [self.drive.entry(each) for each, _ in page]} | more

    def get_files(self, path):
        node = self.drive.node(path)
        if self.headers.get("If-Match", node.etag) != node.etag:
            raise Refusal(412, "it has changed")
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        if not (data := node.data[first : last + 1]):
            raise Refusal(416, "past the end")
        self.code = 206
        self.extra = {
            "ETag": node.etag,
            "Content-Range": f"bytes {first}-{first + len(data) - 1}/{len(node.data)}",
        }
        return data

    def put_files(self, path, data=None):
        mode, mtime = int(self.query.get("mode", b"644"), 8), int(self.query["mtimeNs"])
        return self.drive.put(path, self.body if data is None else data, mode=mode, mtime=mtime)

    def delete_files(self, path):
        self.drive.node(path)
        for each in (path, *(each for each, _ in self.drive.beneath(path))):
            del self.drive.nodes[each]
        return {}

    def post_move(self, path):
        self.drive.node(path)
        for each in (path, *(each for each, _ in self.drive.beneath(path))):
            self.drive.put(self.query["to"] + each[len(path) :], **vars(self.drive.nodes.pop(each)))
        return self.drive.entry(self.query["to"])

    def get_upload(self, _):
        return {"offset": len(self.drive.uploads.get(self.query["id"], b""))}

    def put_upload(self, path):
        held = self.drive.uploads.setdefault(self.query["id"], bytearray())
        if int(self.query["offset"]) != len(held):
            raise Refusal(409, "the upload is at another offset")
        held += self.body
        if "last" in self.query:
            self.put_files(path, bytes(self.drive.uploads.pop(self.query["id"])))
        return {"offset": len(held)}

    def delete_upload(self, _):
        self.drive.uploads.pop(self.query["id"], None)
        return {}

    def get_tar(self, path):
        found = self.drive.beneath(path, self.query.get("after", b""))
        return b"".join(member(name, self.drive.nodes[each]) for each, name in found) + bytes(1024)

    def put_tar(self, path):
        with tarfile.open(fileobj=io.BytesIO(self.body)) as archive:
            for each in archive:
                link = each.linkname.encode(errors="surrogateescape")
                self.drive.put(
                    path.rstrip(b"/") + b"/" + each.name.encode(errors="surrogateescape"),
                    archive.extractfile(each).read() if each.isreg() else link,
                    type="file" if each.isreg() else "directory" if each.isdir() else "symlink",
                    mode=each.mode,
                    mtime=int(each.pax_headers["mtime"].replace(".", "")),
                )
        return {}

    def get_watch(self, _):
        if not self.drive.watches:
            raise Refusal(410, "expired")
        return b"".join(json.dumps(each).encode() + b"\n" for each in self.drive.watches.pop(0))
