"""Moving a checkpoint's chunks and pages between the node and a store.

copying       a Drive's commit, from one store to another
commit_scan   reading a commit, to learn which blobs need no upload
sink          uploading the rest
btree_build   building pages from rows
fetching      many chunks in order, with few requests
"""
