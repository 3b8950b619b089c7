"""One pod's process, and the standalone mount."""
