"""What the kernel has cached and open."""
