"""The pods that this node has Assignments for.

registry       all of them, and the stream of their reports
recovery       picking up those that the previous agent left
pod            requests about one pod, and its report
lifecycle      the task that mounts it, serves it and tears it down
applying       the order in which its terms are put in force
checkpointer   taking and restoring its checkpoints
workspace      each workspace's progress through the start order
entry_gate     who may enter, and who has
mounts         its FUSE connection
worker_config  from its terms to its worker's configuration
pod_state      what is saved of it for the next agent
"""
