"""Session tokens that let one node seal objects in our name, in one container and for nothing else."""

import os
import time
from collections.abc import Callable

from cachetools import TTLCache

from neofsfs.client.auth.identity import Grant, signature
from neofsfs.client.auth.keys import owner_id_of
from neofsfs.client.base.threads import SharedCache
from neofsfs.client.errors import Incomplete, SessionExpired, Unsupported
from neofsfs.client.object.context import ContainerContext
from neofsfs.client.rpc.peer import Peer
from neofsfs.protocol import session_pb2 as pb
from neofsfs.protocol.refs_pb2 import OwnerID

_CREATE = "/neo.fs.v2.session.SessionService/Create"
_LIFETIME = 24 * 3600
_BACKDATING = 3600  # nodes judge by the chain's clock, which lags ours
_REUSE_FOR = 600


class Sessions:
    def __init__(self, context: ContainerContext) -> None:
        self._context = context
        self._identity = context.client.identity
        self._grants = SharedCache[tuple[bytes, int, bytes], Grant](TTLCache(64, _REUSE_FOR))

    def possible(self, verb: int = pb.OBJECT_PUT) -> bool:
        """Tells whether we can issue a session to a node. A delegated one can be passed on only if V2 and not final."""
        grant = self._context.objects.grant(verb)
        if grant.session_v2 is not None:
            return not grant.session_v2.body.final and self._context.client.pool.dialect.session_v2
        return grant.session_v1 is None

    def run(self, verb: int, request: Callable[[Peer, Grant], object]) -> None:
        """Runs a repeatable request inside a session, and again in a new session if the node has forgotten it."""

        def attempt(peer: Peer) -> None:
            try:
                request(peer, self.grant(peer, verb))
            except SessionExpired:
                request(peer, self.grant(peer, verb, fresh=True))

        try:
            self._context.client.pool.run(attempt)
        except Incomplete as error:
            if not self._context.may_be_overload(error):
                raise
            self._context.client.pool.run(attempt)

    def grant(self, peer: Peer, verb: int = pb.OBJECT_PUT, *, fresh: bool = False, private: bool = False) -> Grant:
        """Returns a session for a node. A `fresh` one gives an upload new IDs, after the old ones were tombstoned.

        A `private` one is not reused, so it identifies the objects of one upload.
        """
        if not self.possible(verb):
            advice = "use --split client"
            if self._context.node_seals:
                advice = "this container needs the owner's key or a bearer token"
            raise Unsupported(f"this session token cannot be passed on to a node; {advice}")
        own = self._context.objects.grant(verb)
        key = peer.key, verb, own.session_v2.signature.sign if own.session_v2 is not None else b""
        session = None if fresh or private else self._grants.get(key)
        if session is None:
            if peer.dialect.session_v2:
                session = Grant(own.owner, session_v2=self._issue_v2(peer, verb, own.session_v2))
            else:
                session = Grant(own.owner, session_v1=self._issue_v1(peer, verb))
            if not private:
                self._grants.put(key, session)
        return session._replace(bearer=own.bearer)

    def _issue_v2(self, peer: Peer, verb: int, delegated: pb.SessionTokenV2 | None) -> pb.SessionTokenV2:
        token = pb.SessionTokenV2(origin=delegated)
        body = token.body
        body.appdata = os.urandom(16)
        body.issuer.value = self._identity.key.owner_id
        body.subjects.add().owner_id.value = owner_id_of(peer.key)
        body.contexts.add(verbs=[pb.Verb.ValueType(verb)]).container.value = self._context.id
        body.final = True
        now = int(time.time())
        if delegated is None:
            body.lifetime.CopyFrom(pb.TokenLifetime(iat=now - _BACKDATING, nbf=now - _BACKDATING, exp=now + _LIFETIME))
        else:
            body.lifetime.CopyFrom(delegated.body.lifetime)
            body.lifetime.exp = min(body.lifetime.exp, now + _LIFETIME)
        token.signature.CopyFrom(signature(self._identity.key, body.SerializeToString()))
        return token

    def _issue_v1(self, peer: Peer, verb: int) -> pb.SessionToken:
        network = self._context.client.network.info()
        last_epoch = network.epoch + 2 + int(_LIFETIME / network.epoch_seconds)
        owner = OwnerID(value=self._identity.key.owner_id)
        request = pb.CreateRequest.Body(owner_id=owner, expiration=last_epoch).SerializeToString()
        envelope = self._identity.envelope(peer.dialect.version, self._identity.own)
        reply = peer.ask(_CREATE, envelope.seal(request), pb.CreateResponse)
        peer.check(reply)
        body = pb.SessionToken.Body(id=reply.body.id, owner_id=owner, session_key=reply.body.session_key)
        body.lifetime.exp = last_epoch
        body.lifetime.iat = body.lifetime.nbf = max(1, network.epoch - 1)  # this node may be an epoch behind
        body.object.verb = pb.ObjectSessionContext.Verb.ValueType(verb)
        body.object.target.container.value = self._context.id
        return pb.SessionToken(body=body, signature=signature(self._identity.key, body.SerializeToString()))
