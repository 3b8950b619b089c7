"""Looks for what a volume's rules will trip over: when they change, and when git changes what it tracks."""

import logging
import time

from sandgate.rules import advice, policy
from sandgate_agent.drive import blocking
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse.server import Server
from sandgate_agent.protocol import messages
from sandgate_agent.vfs import drive_tree, repositories, scope
from sandgate_agent.vfs.tree import Tree

logger = logging.getLogger(__name__)

# A start comes first. After git, the pause keeps this to a hundredth of the worker's time.
_FIRST_SECONDS, _AGAIN_SECONDS, _AGAIN_FACTOR = 0.1, 2.0, 100


class Adviser:
    def __init__(self, server: Server) -> None:
        self.advice: messages.Advice | None = None
        self._server = server
        self._subject: tuple[drive_tree.DriveTree, messages.DataVolume] | None = None
        self._is_due, self._pause = False, _AGAIN_SECONDS

    def follow(self, tree: Tree, spec: messages.DataVolume) -> None:
        subject = (tree, spec) if isinstance(tree, drive_tree.DriveTree) and spec.layers else None
        if subject != self._subject:
            self._subject, self.advice = subject, None
            if subject:
                subject[0].on_git_index = self._look_again
                self._server.loop.spawn(lambda: self._look(_FIRST_SECONDS))

    def _look_again(self) -> None:
        if not self._is_due:
            self._is_due = True
            self._server.loop.spawn(lambda: self._look(self._pause))

    async def _look(self, delay: float) -> None:
        await self._server.loop.sleep(delay)
        self._is_due, subject, start = False, self._subject, time.monotonic()
        if subject is None:
            return
        try:
            tracked = await self._server.loop.run_in_thread(lambda: _tracked(*subject), on_store=True)
        except errors.DriveError:  # a file went meanwhile, or the store is away
            if subject is self._subject and self._server.device.serving:
                self._pause = min(2 * self._pause, 3600)
                self._look_again()
            return
        except Exception:
            logger.exception("Cannot look at the repositories")
            return
        self._pause = max(_AGAIN_SECONDS, _AGAIN_FACTOR * (time.monotonic() - start))
        if (
            subject is self._subject
            and (found := messages.Advice(layers=subject[1].layers, tracked=tracked)) != self.advice
        ):
            self.advice = found
            self._server.status_changed()
            self._server.status_is_urgent()


def _tracked(tree: drive_tree.DriveTree, spec: messages.DataVolume) -> tuple[advice.Tracked, ...]:
    # Its own, since a policy is not for two threads.
    rules = policy.Policy(spec.layers, mount_path=spec.mount_path)
    if rules.root.all_writable or (top := blocking.call(scope.find, tree.drive, tree.scope)) == scope.MISSING:
        return ()
    found = repositories.find(blocking.Blocking(tree.drive), top)
    return tuple(
        each for path, files in found for each in advice.tracked(rules, rules.mount_path + path, files)
    )
