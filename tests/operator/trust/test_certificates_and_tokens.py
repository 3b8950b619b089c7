import datetime
import json

import pytest
from cryptography import x509

from sandgate import assignment, identity
from sandgate_agent.node.host import tokens
from sandgate_operator.trust import pki
from sandgate_operator.trust.tokens import Signer, public_key

NOW = datetime.datetime(2030, 1, 1, tzinfo=datetime.UTC)
SERVICE = "sandgate-operator.a.svc"


def test_certificates_that_missed_their_rotation_are_renewed_under_the_same_authority():
    first = pki.complete({}, service=SERVICE, now=NOW)
    assert pki.complete(first, service=SERVICE, now=NOW + datetime.timedelta(days=200)) == first

    later = pki.complete(first, service=SERVICE, now=NOW + datetime.timedelta(days=340))

    assert {name for name in first if first[name] == later[name]} == {"ca.crt", "ca.key", "token.key"}
    for name in ("operator.crt", "agent.crt"):
        x509.load_pem_x509_certificate(later[name]).verify_directly_issued_by(
            x509.load_pem_x509_certificate(first["ca.crt"])
        )


def test_agents_certificate_is_no_good_for_a_client():
    certificate = x509.load_pem_x509_certificate(pki.complete({}, service=SERVICE, now=NOW)["agent.crt"])

    purposes = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value

    assert list(purposes) == [x509.ExtendedKeyUsageOID.SERVER_AUTH]


def token_key():
    return pki.complete({}, service=SERVICE, now=NOW)["token.key"]


def verify(*, forged=False, now=1000, namespace="ns", pod="pod", sandbox="sandbox"):
    ours = token_key()
    labels = identity.labels({"team": "a"}, namespace=namespace, name="s", template="t", owner="o")
    claims = identity.claims(labels, issuer="i", sandbox_uid=sandbox, pod_uid=pod, now=1000, lifetime=900)
    claim = assignment.Claim(sandbox="s", sandbox_uid="sandbox", audit="Writes")
    terms = assignment.Terms(namespace="ns", pod_uid="pod", mounts=(), workspaces=(), claim=claim)
    token = Signer(token_key() if forged else ours, seal_key=b"").sign(claims)
    given = assignment.Assignment(terms=terms, revision=1, token=token)
    return tokens.verify(given, jwks=json.dumps({"keys": [public_key(ours)]}).encode(), now=now)


def test_agent_takes_the_identity_from_the_token():
    assert verify().labels["team"] == "a"


@pytest.mark.parametrize(
    "flaw", [{"forged": True}, {"now": 9000}, {"namespace": "x"}, {"pod": "x"}, {"sandbox": "x"}]
)
def test_agent_refuses_a_token_that_is_not_this_pods(flaw):
    with pytest.raises(tokens.Untrusted):
        verify(**flaw)
