"""Reading and answering requests on /dev/fuse."""
