"""The guard in front of every route, WebSockets and static files included."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sandgate.client._network.guard import Guard

# The framework's templates need `unsafe-*`. Whatever ran, it could load and send nothing elsewhere.
_POLICY = (
    b"default-src 'self' data:; script-src 'self' 'unsafe-inline' 'unsafe-eval'; "
    b"style-src 'self' 'unsafe-inline'; connect-src 'self'; object-src 'none'; base-uri 'none'; "
    b"form-action 'self'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY),
    (b"cross-origin-opener-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
    (b"referrer-policy", b"same-origin"),
    (b"x-content-type-options", b"nosniff"),
]


def guarded(app: ASGIApp, guard: Guard) -> ASGIApp:
    async def judge(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message.get("headers", ()), *_HEADERS]}
            await send(message)

        if scope["type"] == "lifespan":
            return await app(scope, receive, send)
        target = scope["raw_path"] + b"?" + scope["query_string"]
        answer = guard.judge(scope.get("method", "GET").encode(), target, list(scope["headers"]))
        if answer is None:
            await app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": answer.status, "headers": answer.headers})
            await send({"type": "http.response.body", "body": answer.body})
        return None

    return judge
