"""The client of the file API. A path is bytes, and starts with a slash at the root of the grant.

Copies read and write the local disk throughout, so this is blocking code, which runs off the event loop.
`push` and `pull` copy trees, and `upload` and `download` single files.
"""

# How often a file that changes under the copy is begun again.
ATTEMPTS = 3
