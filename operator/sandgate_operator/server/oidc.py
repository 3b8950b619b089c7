"""The OpenID Connect documents with which others can verify a sandbox's identity token."""

from aiohttp import web

from sandgate import identity
from sandgate_operator.runtime.context import Context


def routes(context: Context) -> list[web.RouteDef]:
    async def keys(_: web.Request) -> web.Response:
        return web.json_response(context.keyring.jwks)

    async def discovery(_: web.Request) -> web.Response:
        issuer = context.settings.issuer
        return web.json_response(
            {
                "issuer": issuer,
                "jwks_uri": f"{issuer}/.well-known/jwks.json",
                "response_types_supported": ["id_token"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": [identity.TOKEN_ALGORITHM],
            }
        )

    return [web.get("/.well-known/jwks.json", keys), web.get("/.well-known/openid-configuration", discovery)]
