"""Supervised commands. docs/internals/commands.md explains how they work.

table          one pod's commands: starting, finding, shutting out and forgetting them
command        one command, from its start to its ending
workspace_log  the output of a workspace's setup script and `command`
retention      which commands and output to give up
auditing       their audit records
saved_command  what is saved of a command for the next agent
script         the shell script that starts it
slots          the processes and pipes in a container that wait for a command
buffers        output and input in the pod's tmpfs, and moving them through pipes
"""
