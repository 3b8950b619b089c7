"""Worker processes, as the agent sees them. What runs inside one is in `sandgate_agent.worker`.

supervisor      keeps a worker running on one FUSE connection
spawner         starts a worker, by asking the fork server
fork_server     the process that workers are forked from
forks           the agent's end of a fork server
worker_process  the agent's handle on one worker
"""
