"""Where a namespace's checkpoints are kept."""

from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import checkpoint_slots
from sandgate_agent.store import backends, stores


class CheckpointStore:
    """One namespace's checkpoints. Making one sends no request.

    What is read from a frozen pod waits in an unnamed file in `cache_dir`, up to `cache_limit` bytes.
    """

    def __init__(
        self,
        store: stores.Store | str,
        namespace: str,
        *,
        cache_dir: str,
        cache_limit: int,
        timeout: float = 30.0,
    ) -> None:
        self.location = head.locate_namespace(store, namespace, timeout)
        self.cache_dir, self.cache_limit = cache_dir, cache_limit


def list_all(store: stores.Store | str) -> dict[str, list[str]]:
    """Ids by namespace. This includes unfinished checkpoints, even those of a process that died."""
    opened = backends.open_store(store) if isinstance(store, str) else store
    found = {}
    for namespace in collect.namespaces(opened):
        location = head.locate_namespace(opened, namespace)
        prefix = checkpoint_slots.prefix(location)
        if listing := location.store.list(prefix):
            found[namespace] = [listed.key.removeprefix(prefix) for listed in listing]
    return found


def delete(store: stores.Store | str, namespace: str, checkpoint_id: str) -> None:
    """Its packs go at the next collection. Deleting an unfinished checkpoint makes its `finish` fail."""
    location = head.locate_namespace(store, namespace)
    location.store.delete(checkpoint_slots.key(location, checkpoint_id))
