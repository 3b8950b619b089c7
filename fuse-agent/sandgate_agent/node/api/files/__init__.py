"""The agent's end of the file API: getting a request to the right open Drive.

service     the routes, and the choice of who serves a request
api_writer  the agent as a Drive's writer, when no pod is
readers     Drives that are open for reading
transports  carrying a request's steps to a worker, or running them in this process
"""
