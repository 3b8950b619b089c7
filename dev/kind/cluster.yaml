apiVersion: kind.x-k8s.io/v1alpha4
kind: Cluster
networking:
  serviceSubnet: 10.233.0.0/16
# The nodes get the native cluster's names, and both run pods.
nodes:
  - role: control-plane
    kubeadmConfigPatches:
      - |
        kind: InitConfiguration
        nodeRegistration:
          name: node1
          taints: []
      # There is nobody to elect, and on a busy machine both would exit whenever they renew their lease late.
      - |
        kind: ClusterConfiguration
        controllerManager:
          extraArgs:
            leader-elect: "false"
        scheduler:
          extraArgs:
            leader-elect: "false"
  - role: worker
    kubeadmConfigPatches:
      - |
        kind: JoinConfiguration
        nodeRegistration:
          name: node2
