"""The data API: an APIService, so that a kubeconfig and RBAC are all that a client needs."""
