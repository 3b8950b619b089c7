"""Injects a schedule's faults one after another, and prints a line for each."""

import time

from cluster.bucket.faults import commands, judge
from cluster.bucket.faults.faults import Injection


class Run:
    def __init__(self, fleet, store):
        self.fleet, self.store = fleet, store
        self.faults = []
        self._events = fleet.logs.events
        self._judged = 0

    def through(self, schedule):
        """Returns the judge's complaints. It stops at the first fault that gives some."""
        for kind, dice in schedule:
            complaints = self._inject(kind, dice)
            # Or node2 would be empty for the rest of the run.
            for drive in self.fleet.displaced():
                complaints += self._inject("handover", dice, target=drive)
            if complaints:
                return complaints
        outcomes = self.fleet.finish()
        return judge.verdict(self._events, self.faults, outcomes, local=self.fleet.local)

    def _inject(self, kind, dice, target=""):
        fault = judge.Fault(kind, time.time(), target=target, before=self.fleet.restarts())
        self.faults.append(fault)
        with commands.running(self.fleet, kind) as of_commands:
            Injection(fault, dice, self.fleet, self.store).run()
            self.fleet.settle()
        fault.ended, fault.after = time.time(), self.fleet.restarts()
        self.fleet.logs.keep_only(fault.after)

        events = self._events[self._judged :]
        self._judged += len(events)
        print(
            f"{len(self.faults):4} {time.strftime('%T', time.localtime(fault.began))} {kind:13}"
            f"{fault.target:24} took {fault.ended - fault.began:5.1f} s,"
            f" longest wait {judge.longest_wait(events, fault):5.2f} s",
            flush=True,
        )
        return [
            *of_commands,
            *judge.conduct(events, self.faults, local=self.fleet.local),
            *judge.restarts(events, [fault]),
        ]

    def report(self):
        return judge.table(self._events, self.faults)

    def history(self):
        return ", ".join(f"{fault.kind} {fault.target}".strip() for fault in self.faults)
