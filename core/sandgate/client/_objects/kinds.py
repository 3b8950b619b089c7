"""The kinds, as their routes name them. `sandgate.crds` has them too, but loads the models."""

SANDBOXES, SANDBOX_SNAPSHOTS, TEMPLATES = "sandboxes", "sandboxsnapshots", "sandboxtemplates"
DRIVES, DRIVE_SNAPSHOTS, DRIVE_MERGES = "drives", "drivesnapshots", "drivemerges"
POLICIES = "sandboxpolicies"

KINDS = {
    SANDBOXES: "Sandbox",
    SANDBOX_SNAPSHOTS: "SandboxSnapshot",
    TEMPLATES: "SandboxTemplate",
    DRIVES: "Drive",
    DRIVE_SNAPSHOTS: "DriveSnapshot",
    DRIVE_MERGES: "DriveMerge",
    POLICIES: "SandboxPolicy",
}
