"""The half of the file API that runs in the agent and speaks HTTP.

operations         the table of routes
reading, writing   the operations on one file or directory
tars, tar_reader   sending and receiving a tree as a tar stream, and the tar parser
watch, cursors     streaming changes by comparing commits, which needs no open Drive
query, exchange    a request's parameters, and the streaming of its bodies
"""
