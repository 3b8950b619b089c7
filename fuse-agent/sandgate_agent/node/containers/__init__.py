"""Reaching into a pod's running containers, and the scripts that run inside them.

containers     finding a container, and opening its root file system
system_files   writing a template's files into it
exec_sessions  ending the connections of those who have entered
ruleset        the pod's nftables table
firewall       loading it
launcher       the agent's end of launcher.sh, a workspace's first process
enter.sh runs a program in the workspace's environment, and shim.sh is the `sandgate` command inside.
supervisor.sh and execute.sh run supervised commands.
"""
