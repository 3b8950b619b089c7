"""The egress proxy: one unprivileged process for each pod with `hosts`, in that pod's network namespace.

messages      what the agent and a proxy say to each other
limits        how much one workspace may ask of it
client_hello  reading a TLS connection's first message
authority     the pod's certificate authority, and what it issues
streams       sockets, and copying between them
query_sockets the ports of its own DNS queries
reporting     telling the agent what to audit
dialling      resolving an allowed name, and connecting to it
look_ups      answering DNS with addresses that stand in for names
route         one connection's verdicts, and its way out
http1, http2  passing requests on, one by one
connections   what to do with a new connection
server        one pod's listeners and rules
fork_server   starting a proxy, and taking its privileges away
"""
