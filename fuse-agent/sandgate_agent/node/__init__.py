"""The node agent: a CSI plugin that gives each assigned pod a FUSE worker, and starts its workspaces.

Each folder imports only folders further down:

api/         what the operator and Prometheus ask over HTTP
csi/         what the kubelet asks over gRPC
pods/        each assigned pod: its state, its mounts, its workspaces and who may enter
commands/    supervised commands, and their output
egress/      each pod's network rules, and its proxy
containers/  reaching into a running container, and the launcher that runs there
host/        what all pods share: the state directory, the store and the operator's keys
workers/     starting and supervising worker processes
keeper/      the process that keeps mounts alive while the agent restarts, and its client
"""
