"""What all parts of a running replica share: the Context, work queues, metrics and status writes."""
