"""A Sandbox's files, reached by commands, so that the workspace's user and path rules decide."""
