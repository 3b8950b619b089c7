"""The agent's side of egress rules. The firewall itself is in `containers/`.

network      what the node's proxies are told about the world outside
bundles      the authorities that a workspace trusts
listeners    the sockets to which a workspace's connections are redirected
proxy        the handle on one proxy process
packet_log   the packets that a pod's firewall refused
recording    audit records, and telling a command what it was refused
pod_egress   keeping one pod's firewall and proxy in line with its terms
"""
