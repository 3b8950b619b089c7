"""What is behind each of a pod's volumes."""
