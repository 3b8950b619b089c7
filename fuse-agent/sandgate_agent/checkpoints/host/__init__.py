"""Reading and writing a container's tree on the host, as root, while its user may be changing it.

Everything here works one name at a time, from a directory's descriptor, and never follows a symlink.

    capture         reading an overlay's changes
    leaves          reading one file of them
    stat_cache      skipping what has not changed
    mapped_writes   making sure that a write through `mmap` moves a file's times
    restore_plan    deciding the steps of a restore
    applying        taking those steps
    content         a file's bytes as chunks, and back
    cursor          moving safely through the tree
"""
