"""Reading and writing a container's tree."""
