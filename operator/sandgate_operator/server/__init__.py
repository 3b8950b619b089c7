"""The operator's listening ports, and the routes for probes, metrics and token keys."""
