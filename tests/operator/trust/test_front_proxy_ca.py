"""The data API's server, with real handshakes, while the cluster's front-proxy authority is replaced."""

import asyncio
import datetime
import ssl

import aiohttp
from aiohttp import test_utils, web

from sandgate.files import Failure
from sandgate_operator.data_api import front_proxy
from sandgate_operator.trust import contexts, keys, rotation


def new_material():
    facts = rotation.Facts(
        now=datetime.datetime.now(datetime.UTC), service="operator.svc", token_lifetime=900
    )
    return rotation.advance(keys.decode({}), facts).current


class Cluster:
    def __init__(self):
        self.authorities, self.reads = [], asyncio.Queue()

    async def request(self, *_):
        await self.reads.get()
        data = {"requestheader-username-headers": '["X-User"]'}
        bundle = b"".join(each["ca.crt"] for each in self.authorities).decode()
        asyncio.get_running_loop().call_soon(self.reads.task_done)
        return {"data": data | {"requestheader-client-ca-file": bundle}}

    async def publish(self, *authorities):
        self.authorities = authorities
        self.reads.put_nowait(None)
        await self.reads.join()


def session(material):
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    contexts.present(tls, material)
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls), headers={"X-User": "alice"})


def test_a_replaced_authority_is_believed_no_more_also_on_an_open_connection(monkeypatch):
    monkeypatch.setattr(front_proxy, "_CHECK_SECONDS", 0)
    old, new = new_material(), new_material()

    async def scenario():
        cluster, tls, app = Cluster(), contexts.Server(clients=ssl.CERT_REQUIRED), web.Application()
        tls.present(new_material())
        proxy = front_proxy.FrontProxy(cluster, tls)
        maintaining = asyncio.create_task(proxy.maintain())

        async def serve(request):
            try:
                return web.Response(text=proxy.caller(request).name)
            except Failure as failure:
                return web.Response(text=failure.status()["reason"])

        async def ask(client):
            try:
                async with client.get(server.make_url("/")) as answer:
                    return await answer.text()
            except aiohttp.ClientError:
                return None

        app.router.add_get("/", serve)
        server = test_utils.TestServer(app)
        await server.start_server(ssl=tls)
        async with session(old) as kept, session(old) as fresh, session(new) as successor:
            await cluster.publish(old)
            assert [await ask(kept), await ask(successor)] == ["alice", None]
            await cluster.publish(old, new)
            assert await ask(kept) == "alice"
            await cluster.publish(new)
            assert [await ask(each) for each in (kept, fresh, successor)] == [
                "ServiceUnavailable",
                None,
                "alice",
            ]
        maintaining.cancel()
        await server.close()

    asyncio.run(scenario())
