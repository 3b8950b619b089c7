"""Sandbox pods: their manifests, the requests for them, their status, and the pools of idle ones."""
