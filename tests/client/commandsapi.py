"""The commands API over processes of this machine, with scripted faults."""

import base64
import contextlib
import json
import os
import signal
import subprocess
import threading
import urllib.parse

import msgspec
from cli import apiserver

from sandgate import commands
from sandgate.client._sandbox_files import scripts

PIECE, ANSWER_BYTES = 48 << 10, 4 << 20


class Process:
    def __init__(self, id, start, pod):
        self.id, self.start, self.ending, self.denials = id, start, None, tuple(pod.denials)
        self.output = {stream: bytearray() for stream in commands.STREAMS}
        self.changed, self.taken = threading.Condition(), 0
        args = [commands.to_bytes(each) for each in start.args]
        args = [pod.busybox, "sh", "-c", *args] if start.shell else args
        self.process = subprocess.Popen(
            [pod.busybox if each == scripts.BUSYBOX.encode() else each for each in args],
            cwd=os.path.join(bytes(pod.folder), commands.to_bytes(start.cwd or ".")),
            env={"PATH": pod.path} | {name: commands.to_bytes(value) for name, value in start.env.items()},
            start_new_session=True,
            bufsize=0,
            **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        )
        threading.Thread(target=self._supervise, daemon=True).start()

    def _supervise(self):
        readers = [threading.Thread(target=self._read, args=(each,)) for each in commands.STREAMS]
        for each in readers:
            each.start()
        if not self.start.input_open:
            self.write(self.start.input, end=True)
        try:
            self.process.wait(self.start.time_limit)
        except subprocess.TimeoutExpired:
            self.kill("TimedOut")
        for each in readers:
            each.join()
        with self.changed:
            self.ending = self.ending or "Exited"
            self.changed.notify_all()

    def _read(self, stream):
        with getattr(self.process, stream) as pipe:
            while data := pipe.read(1 << 20):
                with self.changed:
                    self.output[stream] += data
                    self.changed.notify_all()

    def write(self, data, *, end):
        with contextlib.suppress(BrokenPipeError, ValueError):
            left = memoryview(data)
            while left:
                left = left[self.process.stdin.write(left) :]
        self.taken += len(data)
        if end:
            self.process.stdin.close()

    def kill(self, ending="Killed"):
        with self.changed:
            self.ending = self.ending or ending
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.changed.notify_all()
        self.process.wait()

    def status(self):
        return commands.Command(
            id=self.id,
            workspace="dev",
            user="alice",
            args=commands.shown_arguments(self.start.args)[0],
            shell=self.start.shell,
            label=self.start.label,
            detached=self.start.detach,
            ending=self.ending,
            exit_code=self.process.returncode if self.ending == "Exited" else None,
            duration=0.5 if self.ending else None,
            denials=self.denials,
            stdout_bytes=len(self.output["stdout"]),
            stderr_bytes=len(self.output["stderr"]),
        )


class Pod:
    def __init__(self, folder, busybox):
        self.folder, self.busybox, self.name, self.path = folder, busybox, "sgs-s", os.environ["PATH"]
        self.processes, self.log, self.denials, self.faults = {}, [], [], {}
        # Of stdout, what lies before this is no longer kept.
        self.kept_from = 0

    def on(self, request, *faults):
        """Script the next requests of a kind: "start", "read", "input" or "kill".

        A fault is a code; "lost" for work that is done and not answered; "cut" for an answer that stops in
        the middle of a line; "short" for one that ends early and well; "no role" for RBAC's refusal; or a
        function to call first, which may return one of those.
        """
        self.faults.setdefault(request, []).extend(faults)

    def only(self):
        (process,) = self.processes.values()
        return process


class Handler(apiserver.Handler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        url = urllib.parse.urlsplit(self.path)
        if "/data.sandgate.dev/" not in url.path:
            self.close_connection = "watch=" in url.query
            return super().serve()
        pod, query = self.server.pod, dict(urllib.parse.parse_qsl(url.query))
        id, *action = url.path.split("/")[9:] or [None]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = action[0] if action else {"PUT": "start", "GET": "read", "DELETE": "kill"}[self.command]
        pod.log.append((request, self.client_address))
        fault = pod.faults[request].pop(0) if pod.faults.get(request) else None
        fault = fault() if callable(fault) else fault
        if isinstance(fault, int):
            return self.answer({"message": f"scripted {fault}; try again"}, fault)
        if fault == "no role":
            return self.answer({"message": 'sandboxes "s" is forbidden: User "alice" cannot get it'}, 403)
        if query["pod"] != pod.name:
            return self.answer({"message": "it has a new pod", "reason": "PodChanged"}, 409)
        if id is None:
            return self.reply(commands.Listing(tuple(each.status() for each in pod.processes.values())))
        if request == "start" and id not in pod.processes:
            pod.processes[id] = Process(id, commands.parse_start(body), pod)
        if (process := pod.processes.get(id)) is None:
            return self.answer({"message": "no such command", "reason": "CommandNotFound"}, 404)
        if request == "kill":
            process.kill()
        elif request == "input":
            new = body[process.taken - int(query["offset"]) :]
            process.write(new[: len(new) // 2] if fault == "short" else new, end="end" in query and not fault)
        if fault == "lost":
            self.close_connection = True
            return None
        if request == "input":
            return self.reply(
                commands.Accepted(process.taken, process.process.stdin.closed or bool(process.ending))
            )
        if request == "kill" or (request == "start" and process.start.detach):
            return self.reply(process.status())
        return self.send_output(process, query, fault, wait=request == "start" or "wait" in query)

    do_GET = do_PUT = do_POST = do_PATCH = do_DELETE = serve

    def reply(self, value):
        self.answer(json.loads(msgspec.json.encode(value)))

    def send_output(self, process, query, fault, *, wait):
        self.send_response(200)
        self.send_header("Transfer-Encoding", "chunked")
        self.end_headers()
        offsets, sent = {stream: int(query.get(stream, 0)) for stream in commands.STREAMS}, 0
        if offsets["stdout"] < self.server.pod.kept_from:
            offsets["stdout"] = self.server.pod.kept_from
            self.send_line(commands.Cut("stdout", offsets["stdout"]))
        while True:
            with process.changed:
                status = process.status()
                behind = [each for each in commands.STREAMS if offsets[each] < status.size_of(each)]
                if not behind and wait and not status.ending:
                    process.changed.wait(1)
                    continue
            if not behind or sent > ANSWER_BYTES or (sent and fault == "short"):
                break
            if sent and fault == "cut":
                self.close_connection = True
                self.wfile.write(b'ff\r\n{"kind":"Output","data":"' + base64.b64encode(b"half"))
                return
            for stream in behind:
                data = bytes(process.output[stream][offsets[stream] : offsets[stream] + PIECE])
                self.send_line(commands.Output(stream, offsets[stream], data))
                offsets[stream] += len(data)
                sent += len(data)
        self.send_line(status)
        self.wfile.write(b"0\r\n\r\n")

    def send_line(self, event):
        line = msgspec.json.encode(event) + b"\n"
        self.wfile.write(b"%x\r\n%s\r\n" % (len(line), line))
