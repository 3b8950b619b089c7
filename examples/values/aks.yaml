# Azure Kubernetes Service. Replace the container, the account and the identity.
store:
  url: az://CONTAINER/sandgate
  env: {AZURE_STORAGE_ACCOUNT_NAME: ACCOUNT}
agent:
  serviceAccountAnnotations:
    azure.workload.identity/client-id: CLIENT_ID
  podLabels:
    azure.workload.identity/use: "true"
