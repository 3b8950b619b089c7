from sandgate import names
from sandgate.models.template import PodOptions
from sandgate_operator.pods import manifests


def test_pod_inherits_nothing_by_which_argo_cd_would_prune_it():
    tracked = {"app.kubernetes.io/instance": "shop", "argocd.argoproj.io/tracking-id": "shop"}
    meta = {"namespace": "n", "name": "s", "uid": "u", "labels": tracked, "annotations": tracked}
    owner = {"apiVersion": names.API_VERSION, "kind": "Sandbox", "metadata": meta}

    pod = manifests.manifest(
        owner, "sgs-s", {"containers": [{"name": "a"}]}, PodOptions(), label=names.SANDBOX_LABEL
    )

    assert "shop" not in str(pod)
