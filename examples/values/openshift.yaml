# OpenShift 4.17 or later. Replace the bucket and the region.
openshift: true
store:
  url: s3://BUCKET/sandgate
  credentialsSecret: bucket
  env: {AWS_REGION: eu-west-1}
