"""What all of a node's pods share."""
