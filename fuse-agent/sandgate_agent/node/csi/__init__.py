"""The CSI plugin."""
