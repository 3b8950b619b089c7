# Amazon EKS. Replace the bucket, the region and the role.
store:
  url: s3://BUCKET/sandgate
  env: {AWS_REGION: eu-west-1}
agent:
  serviceAccountAnnotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::ACCOUNT:role/sandgate-agent
  # Fargate runs no DaemonSet.
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms:
          - matchExpressions:
              - {key: eks.amazonaws.com/compute-type, operator: NotIn, values: [fargate]}
operator:
  # The usual security groups let the control plane reach these two.
  ports: {admission: 8443, data: 9443}
  # With an overlay network such as Calico's or Cilium's, it can reach only the nodes' own addresses.
  hostNetwork: false
sandboxes:
  # For Karpenter.
  requireAgentLabel: false
