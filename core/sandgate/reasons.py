"""The reasons of conditions and events. Scripts match on them, so they never change."""

import enum


class Reason(enum.StrEnum):
    READY = "Ready"
    DELETING = "Deleting"
    # The object was stored while admission was not installed, and would not have passed it.
    INVALID_SPEC = "InvalidSpec"
    # No node agent answers where one is needed.
    AGENT_UNAVAILABLE = "AgentUnavailable"
    # The operator met an error that has no reason of its own, and keeps trying.
    RECONCILE_FAILED = "ReconcileFailed"

    # A Sandbox waits for something that it names.
    TEMPLATE_NOT_FOUND = "TemplateNotFound"
    DRIVE_NOT_FOUND = "DriveNotFound"
    DRIVE_NOT_READY = "DriveNotReady"
    DRIVE_IN_USE = "DriveInUse"
    # The Drive has no writer, but is not handed over yet, or an older waiter needs it with another.
    AWAITING_TURN = "AwaitingTurn"
    # No rule of the Drive's permissions matches the Sandbox's identity.
    MOUNT_DENIED = "MountDenied"
    # The mounts do not fit the template or the Drives' access modes.
    INVALID_CLAIM = "InvalidClaim"

    # The namespace's policy does not allow its template, or has no room for its draft.
    POLICY_REFUSED = "PolicyRefused"

    # The API server refused the pod: a quota or a Pod Security level, usually.
    POD_REJECTED = "PodRejected"
    # The pod is not scheduled, or its containers have not started.
    POD_PENDING = "PodPending"
    # The pod was deleted, evicted or lost its mounts, and a new one will follow.
    POD_REPLACED = "PodReplaced"
    # The agent could not open a Drive.
    MOUNT_FAILED = "MountFailed"
    # The node cannot close the pod's ports, or limit its egress.
    NOT_ENFORCED = "NotEnforced"
    # The template has `hostUsers: false`, and the cluster, the node's runtime or its kernel cannot do that.
    USER_NAMESPACE_UNSUPPORTED = "UserNamespaceUnsupported"
    # The launcher is going through the start order.
    STARTING = "Starting"
    # A system file could not be written, or the setup script failed.
    SETUP_FAILED = "SetupFailed"
    # A workspace's `command` keeps failing soon after it starts.
    COMMAND_CRASHING = "CommandCrashing"
    # A workspace's container has stopped, and is not back yet.
    CONTAINER_STOPPED = "ContainerStopped"
    # Sandgate is being uninstalled, and no pod may be left without its agent.
    UNINSTALLING = "Uninstalling"

    # The pod is being checkpointed, or is stopping; and then there is none.
    PAUSING = "Pausing"
    PAUSED = "Paused"
    # The pod stays, and the operator keeps trying.
    CHECKPOINT_FAILED = "CheckpointFailed"
    # The pod is stopping, so that a new one can start from a snapshot.
    RESTORING = "Restoring"
    # The agent cannot put a checkpoint in place, and keeps trying.
    RESTORE_FAILED = "RestoreFailed"
    # A pod was lost, and its last checkpoint is from before more people were let in.
    CHECKPOINT_WITHHELD = "CheckpointWithheld"
    # The pod is stopping, so that a new one can start from the present template.
    UPGRADING = "Upgrading"
    # The template would change a restriction, or lacks a path that is mounted. The Sandbox runs on as it was.
    UPGRADE_REFUSED = "UpgradeRefused"
    # An event: `expiry` paused or deleted the Sandbox.
    EXPIRED = "Expired"
    # An event: the audit log has new denials.
    ACCESS_DENIED = "AccessDenied"

    # PoolFull
    FULL = "Full"
    FILLING = "Filling"

    # RulesApplied
    APPLIED = "Applied"
    RULES_PENDING = "RulesPending"
    # An event: private secrets wait for the owner to confirm.
    SECRETS_WITHHELD = "SecretsWithheld"
    # SecretsDelivered, which is there only while it is false
    SECRETS_TOO_LARGE = "SecretsTooLarge"
    CREDENTIAL_UNUSABLE = "CredentialUnusable"
    # An event: a Secret's label names no scope.
    SECRET_IGNORED = "SecretIgnored"
    # RulesAdvice
    TRACKED_BY_GIT = "TrackedByGit"
    NO_ADVICE = "NoAdvice"

    # GrantsCurrent
    CURRENT = "Current"
    GRANT_OUT_OF_DATE = "GrantOutOfDate"
    # TemplateCurrent, whose other reason is Current too
    TEMPLATE_CHANGED = "TemplateChanged"

    # Stored: the store has the Drive's present owner and permissions.
    STORED = "Stored"
    # The store refused or did not answer.
    STORE_UNAVAILABLE = "StoreUnavailable"
    # A mount of the Drive reports damage, or cannot publish.
    DRIVE_FAULT = "DriveFault"
    # The store has nothing of an object that it once had: it was changed, or emptied.
    DATA_MISSING = "DataMissing"
    # What a fork, an undelete or a restore starts from is not there.
    SOURCE_NOT_FOUND = "SourceNotFound"
    # The Sandbox to copy is being checkpointed, or is neither running nor paused.
    SOURCE_NOT_READY = "SourceNotReady"
    # The source of a fork or a snapshot went before it could be copied.
    SOURCE_DELETED = "SourceDeleted"
    # The creator of a fork or a snapshot may not copy its source.
    SOURCE_DENIED = "SourceDenied"
    # The snapshot is another Drive's or Sandbox's, or something outside the cluster is writing.
    RESTORE_REFUSED = "RestoreRefused"
    # An event: a Drive took on the owner and permissions that were stored with its data.
    ADOPTED = "Adopted"

    # A DriveMerge has changed nothing, and is not tried again: both sides have changed a path,
    MERGE_CONFLICT = "MergeConflict"
    # the changes are not those of `spec.expect`,
    NOT_AS_REVIEWED = "NotAsReviewed"
    # or the Drives have no common state, the quota is too small, or there is too much to merge.
    MERGE_REFUSED = "MergeRefused"


# These last until someone edits something.
STALLING = frozenset(
    {
        Reason.INVALID_SPEC,
        Reason.INVALID_CLAIM,
        Reason.SETUP_FAILED,
        Reason.DATA_MISSING,
        Reason.RESTORE_REFUSED,
        Reason.UPGRADE_REFUSED,
        Reason.SOURCE_DELETED,
        Reason.CHECKPOINT_WITHHELD,
        Reason.MERGE_CONFLICT,
        Reason.NOT_AS_REVIEWED,
        Reason.MERGE_REFUSED,
    }
)


class Blocked(Exception):
    """Why an object cannot be Ready now. The message says what would help."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason
        self.message = message
