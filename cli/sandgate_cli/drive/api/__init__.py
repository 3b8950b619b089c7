"""The client of the file API. A path is bytes, and starts with a slash at the root of the grant."""
