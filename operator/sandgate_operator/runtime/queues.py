"""The work queues: one for each kind, and one for each other recurring job."""

from sandgate_operator.config import settings
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.queue import Queue

# The only key of a queue whose job covers the whole installation.
INSTALLATION: Key = ("", settings.NAME)

# Starting a pod loads a node far more than a claim does, so a pool is refilled just after the claim.
_TEMPLATE_DELAY_SECONDS = 0.3
# A claim takes its Drives itself. Their status can follow, and one reconcile then covers the whole claim.
_DRIVE_DELAY_SECONDS = 0.1


class Queues:
    """`handlers/` adds keys to these, and `manager.py` runs them. Their names are labels of metrics."""

    def __init__(self) -> None:
        self.sandboxes = Queue("Sandbox")
        self.templates = Queue("SandboxTemplate", delay=_TEMPLATE_DELAY_SECONDS)
        self.sandbox_snapshots = Queue("SandboxSnapshot")
        self.policies = Queue("SandboxPolicy")
        self.drives = Queue("Drive", delay=_DRIVE_DELAY_SECONDS)
        self.drive_snapshots = Queue("DriveSnapshot")
        self.drive_merges = Queue("DriveMerge")
        # Its keys are (namespace, "").
        self.snapshot_discovery = Queue("Snapshots")
        self.denial_events = Queue("Denials")
        self.installation = Queue("Installation")
        self.store_gc = Queue("Garbage")
        self.checkpoint_gc = Queue("Checkpoints")
        self.mark_gc = Queue("Marks")
        self.audit_expiry = Queue("Audit")
