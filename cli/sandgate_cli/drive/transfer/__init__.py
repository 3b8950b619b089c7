"""The work of `sandgate drive cp`. `push` and `pull` copy trees, and `upload` and `download` single files."""

# How often a file that changes under the copy is begun again.
ATTEMPTS = 3
