"""The data API: commands, a Drive's files, audit records and private secrets.

It is an APIService, so a kubeconfig and RBAC are all that a client needs.
"""
