"""Collects the workloads' events from the pods' log files, on the nodes themselves.

That needs neither a Drive, nor the API server, nor the node's network.
"""

import json
import subprocess
import threading

from cluster import support
from cluster.bucket.faults.judge import Event

# It ends when its input is closed, which works through sudo and docker, as a signal would not.
FOLLOW = 'tail -n +1 -s 0.1 -F "$0" 2>/dev/null & read -r _; kill $!'


class Logs:
    def __init__(self):
        self.events = []
        # When the last good round began, by pod, Drive and task.
        self.progress = {}
        self._followers = {}

    def follow(self, pod, restarts):
        meta = pod["metadata"]
        if (meta["name"], restarts) in self._followers:
            return
        path = f"/var/log/pods/{meta['namespace']}_{meta['name']}_{meta['uid']}/dev/{restarts}.log"
        command = [support.ROOT / "dev/node.sh", "exec", pod["spec"]["nodeName"], "sh", "-c", FOLLOW, path]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        thread = threading.Thread(target=self._read, args=(process.stdout,), daemon=True)
        thread.start()
        self._followers[meta["name"], restarts] = process, thread

    def _read(self, lines):
        with lines:
            for line in lines:
                text = line.split(" ", 3)[-1]  # after the runtime's time, stream and flag
                if not (text.startswith('{"pod"') and text.endswith("}\n")):
                    print(f"    from a pod: {text.rstrip()}", flush=True)
                    continue
                event = Event(**json.loads(text))
                self.events.append(event)
                if event.kind == "done":
                    self.progress[event.pod, event.drive, event.task] = event.began

    def keep_only(self, restarts):
        """Stop following all but these pods, which are given with their restart counts."""
        for key in self._followers.keys() - restarts.items():
            process, thread = self._followers.pop(key)
            process.stdin.close()
            process.wait()
            thread.join()
