"""The CSI node plugin.

plugin    registration with the kubelet, and publishing a pod's volumes
messages  the protobuf messages that it needs
"""
