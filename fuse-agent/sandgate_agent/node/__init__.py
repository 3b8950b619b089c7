"""The node agent: a CSI plugin that gives each assigned pod a FUSE worker, and starts its workspaces."""
