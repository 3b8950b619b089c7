"""The packets that the agent and the keeper exchange. Each is `WORD` or `WORD POD`:

    hold POD   either way, with the pod's descriptors
    drop POD   to the keeper: close them
    whole      either way: every `hold` has been sent. From the agent it also means that the keeper's arrived
    leaving    to the keeper, which answers `go` unless it is about to stop itself

The two are upgraded separately, so no word may change, and each side ignores a word that it does not know.
"""

HOLD, DROP, WHOLE, LEAVING, GO = b"hold", b"drop", b"whole", b"leaving", b"go"
PACKET_BYTES, MAX_DESCRIPTORS = 256, 16
# How long either side, once told to stop, waits for the other. It is less than a pod's grace period.
LINGER_SECONDS = 25
