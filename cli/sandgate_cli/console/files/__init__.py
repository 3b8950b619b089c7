"""Browsing, editing and downloading the files of a Sandbox or a Drive."""
