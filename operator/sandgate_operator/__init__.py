"""The control plane: a kopf operator that admits and reconciles our kinds, and directs the node agents.

Each folder imports only those below it in `.importlinter`. Start reading at `__main__.py` and `handlers/`.
"""
