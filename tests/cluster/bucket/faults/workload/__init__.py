"""What runs in the sandboxes. It is copied into them, so it needs only the standard library."""
