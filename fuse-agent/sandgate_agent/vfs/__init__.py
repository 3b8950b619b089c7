"""What is behind a volume, and what a sandbox may do there. Nothing here knows FUSE.

tree           the interface that request handlers call
drive_tree     a Drive: each operation is checked, then done, then audited
secrets_tree   /run/sandbox, kept in RAM
guard          finds an inode's path, and the rules' verdict on it
moves          checks everything that a rename would carry
last_paths     the paths of files that are unlinked but still in use
scope          the directory of a Drive that is the mount's root
root_owner     who a mount's root belongs to
repositories   the git repositories on a mount, and the files that they track
grants         checks a grant against the permissions stored with the Drive
clock          the time that changes are stamped with
"""
