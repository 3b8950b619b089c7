"""Diffs, undos and merges. All three compare commits by path, and cost what differs.

    rewriting   runs an undo or a merge on a Drive that is open for writing
    undoing     an undo's work
    merging     a merge's work
    attempts    what those two share: checking the edits, and publishing them
    reviewing   a diff, with the contents of text files
    editing     turns edits into rows
    planning    which edits to make, which to leave, and which conflict
    listing     differences as people see them: renames, no implied directories, and their ID
    comparing   the paths that differ between two commits
    bounds      what a caller may see and write, and has chosen
    folders     one folder of one commit, by path
    jobs        what the agent asks of a Drive's writer

A path here is bytes, from the folder that is compared: empty for the folder itself, and otherwise `/a/b`.
"""
