"""What all pods of a node share.

context        the one object that carries it
layout         the paths in the node's state directory
store_service  the store, and the operator's requests to it
tokens         checking the identity tokens that the operator signs
"""
