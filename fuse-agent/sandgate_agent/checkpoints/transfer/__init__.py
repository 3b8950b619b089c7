"""Moving a checkpoint's chunks and pages between the node and a store.

copying           a Drive's commit, from one store to another
overlay_commits   an overlay's changes, as a commit
base_parts        what a new checkpoint can build on
commit_scan       reading a commit, to learn which blobs need no upload
sink              uploading the rest
btree_build       building pages from rows
fetching          many chunks in order, with few requests
page_reader       many pages, in little memory
ref_index         many refs, in little memory
"""
