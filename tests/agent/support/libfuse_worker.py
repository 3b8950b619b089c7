"""A worker that answers through pyfuse3, so that the tests of the other transport can run on it."""

from sandgate_agent.fuse import dispatcher, libfuse
from sandgate_agent.worker import process

dispatcher.Dispatcher = libfuse.Dispatcher
process.main()
