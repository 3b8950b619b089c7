"""The file API's HTTP side."""
