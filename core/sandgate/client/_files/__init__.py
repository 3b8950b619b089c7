"""What the files of a Drive and of a Sandbox have in common, and the local side of a copy."""
