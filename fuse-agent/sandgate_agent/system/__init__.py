"""Small pieces on top of Linux that know nothing of Sandgate."""
