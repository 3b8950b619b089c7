apiVersion: v2
name: sandgate
description: Sandboxes for AI agents and developers, with guarded Drives
type: application
version: 0.1.0
appVersion: 0.1.0
# Admission's match conditions.
kubeVersion: ">=1.30.0-0"
