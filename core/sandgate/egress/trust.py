"""How a workspace's programs come to trust its pod's own certificate authority."""

from sandgate import names

# In the launcher's directory, which no checkpoint has: the image's authorities, the chart's and the pod's.
BUNDLE = "authorities.pem"

VARIABLES = dict.fromkeys(
    (
        # OpenSSL, and so Python and Ruby; also Go, httpx and uv.
        "SSL_CERT_FILE",
        "CURL_CA_BUNDLE",
        "GIT_SSL_CAINFO",
        "REQUESTS_CA_BUNDLE",
        "PIP_CERT",
        "NODE_EXTRA_CA_CERTS",
        # An image's own `cafile` would otherwise win.
        "NPM_CONFIG_CAFILE",
        "DENO_CERT",
        "CARGO_HTTP_CAINFO",
        "AWS_CA_BUNDLE",
        "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    ),
    f"{names.LAUNCHER_PATH}/{BUNDLE}",
)
