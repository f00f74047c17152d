"""Gives a client what it needs to decide changes alone: a loan, and EXCLUSIVE tokens."""

import contextlib

from pfsfuse.protocol.attributes import FIRST_SNAPSHOT_INO, Attributes
from pfsfuse.protocol.messages.delegation import Borrow, Claim, Loan, Templates
from pfsfuse.protocol.messages.metadata import ATTRIBUTES, EXCLUSIVE, NAMES, MetadataReply
from pfsfuse.servers.metadata.db.store import Store
from pfsfuse.servers.metadata.fileservers.placement import Placement
from pfsfuse.servers.metadata.namespace.change import names_of
from pfsfuse.servers.metadata.service.offers import Offers
from pfsfuse.servers.metadata.tokens.delegations import Delegations
from pfsfuse.servers.metadata.tokens.dispatcher import Blocked, Dispatcher, Job
from pfsfuse.servers.metadata.tokens.manager import TokenManager

LENT_CHANGES = 1000  # the database's reserve has room for these after its disk has filled
MAX_INLINE_BYTES = 1024  # a sibling with a longer target or access control list would crowd the reply


class Claims:
    def __init__(
        self,
        store: Store,
        placement: Placement,
        tokens: TokenManager,
        delegations: Delegations,
        dispatcher: Dispatcher,
        offers: Offers,
    ) -> None:
        self._store, self._placement, self._tokens = store, placement, tokens
        self._delegations, self._offers = delegations, offers
        dispatcher.route(Borrow, self._borrow)
        dispatcher.route(Claim, self._claim)

    def _borrow(self, job: Job, request: Borrow) -> Loan:
        if self._store.database.is_full or not self._delegations.lend_to(job.client):
            return Loan(0, (0, 0), [])
        templates = []
        for layout in request.layouts:
            with contextlib.suppress(OSError):  # the client then asks for each file, and hears the reason
                templates.append(Templates(layout, self._placement.templates(*layout)))
        self._store.reserve_ids()
        first = self._store.new_id(request.ids)
        return Loan(LENT_CHANGES, (first, first + request.ids), templates)

    def _claim(self, job: Job, request: Claim) -> MetadataReply:
        client, delegations = job.client, self._delegations
        reply = MetadataReply(0, [], [])
        if not delegations.may_claim(client):
            return reply
        needed = [self._store.get(ino) for ino in request.needed]
        if not all(self._is_available(client, ino) for ino in request.needed):
            return reply
        inodes = needed + self._siblings(client, request)
        layouts = tuple(
            (inode.ino, self._placement.inherited(inode)) for inode in needed if inode.is_directory
        )
        if not self._tokens.admit(job, [names_of(inode.ino) for inode in inodes]):
            raise Blocked
        for inode in inodes:
            entry = self._offers.entry(client, inode)
            if entry.tokens == ATTRIBUTES | NAMES:  # if not, another request is queued for it
                entry.tokens |= EXCLUSIVE
                delegations.grant(client, inode.ino)
            reply.entries.append(entry)
        reply.layouts = layouts
        return reply

    def _siblings(self, client: int, request: Claim) -> list[Attributes]:
        tokens, found = self._tokens, []
        for ino in set(request.siblings).difference(request.needed):
            if (
                self._is_available(client, ino)
                and (request.revoke_siblings or not tokens.is_cached_by_others(ino, client))
                and (inode := self._store.committed(ino))
                and len(inode.target) + len(inode.acl) + len(inode.default_acl) <= MAX_INLINE_BYTES
            ):
                found.append(inode)
        return found

    def _is_available(self, client: int, ino: int) -> bool:
        delegations = self._delegations
        return (
            ino < FIRST_SNAPSHOT_INO
            and delegations.holders.get(ino, client) == client
            and not (delegations.is_shared(ino) or self._tokens.other_writers(ino, client))
        )
