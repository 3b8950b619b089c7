"""What runs on a node: the drive engine, the FUSE worker and the CSI plugin."""
