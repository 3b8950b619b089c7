# k3s, with an S3 server of your own that has a private CA.
store:
  url: s3://sandgate/drives
  # AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
  credentialsSecret: bucket
  # ca.crt
  filesSecret: bucket-files
  env:
    AWS_REGION: us-east-1
    AWS_CA_BUNDLE: /etc/sandgate-store/ca.crt
