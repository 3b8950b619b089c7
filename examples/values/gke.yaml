# Google Kubernetes Engine, Standard. Replace the bucket and the account.
store:
  url: gs://BUCKET/sandgate
agent:
  serviceAccountAnnotations:
    iam.gke.io/gcp-service-account: sandgate-agent@PROJECT.iam.gserviceaccount.com
operator:
  # A private cluster's control plane may reach pods only on 443 and 10250.
  ports: {admission: 10250, data: 10250}
