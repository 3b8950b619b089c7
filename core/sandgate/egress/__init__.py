"""Egress by host name: the rules as they travel to a node, and every verdict on them."""
