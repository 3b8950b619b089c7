"""The half of the file API that runs where the Drive is open. It knows no HTTP.

session           performs one request's steps
granted_tree      finds and changes names inside the caller's grant
walk              lists a tree, one page at a time
change_listener   how a mount of the same Drive learns of the changes
"""
