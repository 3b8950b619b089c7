apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: sandgate.dev
  labels:
    {{- include "sandgate.labels" . | nindent 4 }}
    # OpenShift otherwise allows its volumes only in privileged namespaces.
    security.openshift.io/csi-ephemeral-volume-profile: restricted
spec:
  attachRequired: false
  # Otherwise a pod's fsGroup would have the kubelet change the owner of every file in a Drive.
  fsGroupPolicy: None
  volumeLifecycleModes: [Ephemeral]
