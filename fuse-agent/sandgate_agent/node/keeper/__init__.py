"""The keeper, which holds each pod's descriptors so that its mounts outlive the agent.

server  the keeper's own process. It loads nothing but the standard library and `wire`
client  the agent's end
wire    what they say to each other
"""
