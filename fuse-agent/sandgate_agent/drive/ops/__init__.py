"""File-system operations. Each reads a `View` and returns the `Change` to make, but changes nothing itself.

directory_ops     look up, list, make, link, remove and rename
file_ops          read, write, attributes and extended attributes
temporary_files   files that are written before they get a name
tree_editor       many changes at once, with files from another commit
reports           what listings, `statfs`, `status` and a reader's `advance` return
"""
