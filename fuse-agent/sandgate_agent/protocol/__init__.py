"""The formats that pass between processes.

messages         what the agent and a pod's worker say to each other
resume_entries   what a worker writes down for the worker that will replace it
resume_log       writing and replaying those entries; docs/internals/resuming.md has the reasoning
"""
