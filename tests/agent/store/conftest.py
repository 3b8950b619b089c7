from agent.support.s3_fixtures import no_cloud, proxy, s3_server, s3_url  # noqa: F401
