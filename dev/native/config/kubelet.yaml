apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication:
  x509:
    clientCAFile: /etc/kubernetes/ca.crt
tlsCertFile: /etc/kubernetes/kubelet.crt
tlsPrivateKeyFile: /etc/kubernetes/kubelet.key
volumePluginDir: /var/lib/kubelet/volume-plugins
# It is renewed every 3 s, well within the controller manager's short grace period.
nodeLeaseDurationSeconds: 12
# This is how late a Secret's volume is updated. The default is a minute.
syncFrequency: 15s

# There is no DNS. On this address a look-up fails at once, and pods get no warning event.
clusterDNS: [127.0.0.1]
clusterDomain: cluster.local

# Take the machine as it is: any cgroup version, swap, and limits that cannot be raised.
cgroupDriver: cgroupfs
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
featureGates:
  KubeletInUserNamespace: true

# The disk is shared with everything else here, and a collected image could not be pulled again.
imageGCHighThresholdPercent: 100
evictionHard:
  imagefs.available: 0%
  nodefs.available: 0%
