"""Objects that nodes take, or once took, and that are signed or hashed unlike ours."""

import hashlib

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from neofsfs.client import errors
from neofsfs.client.auth.identity import Grant
from neofsfs.client.auth.keys import Key, checksum, verification_script
from neofsfs.client.auth.ripemd160 import ripemd160
from neofsfs.client.base.wire import field
from neofsfs.client.object import headers
from neofsfs.client.object.headers import Signed
from neofsfs.protocol import refs_pb2
from neofsfs.sandbox import object_service, validation
from tests.client.object.test_decoders import CONTAINER, NODE, OWNER, STRANGER, session_v1, session_v2, signed_by
from tests.contract.wire import Wire
from tests.support.clients import DATA
from tests.support.networks import EACL_PUBLIC_READ_WRITE

PAYLOADS = [DATA[:300_000], DATA[300_000:500_000], DATA[500_000:500_001]]
CONTENT = b"".join(PAYLOADS)
MAGIC = 1234


def one_of_one(key):
    """The contract of a multi-signature account."""
    return b"\x11\x0c\x21" + key.public + b"\x11\x41\x9e\xd0\xdc\x3a"


def account(script):
    body = b"\x35" + ripemd160(hashlib.sha256(script).digest())
    return body + checksum(body)


def witness(key, script, object_id, magic):
    message = magic.to_bytes(4, "little") + hashlib.sha256(field(1, object_id)).digest()
    return refs_pb2.Signature(key=script, sign=b"\x0c\x40" + key.sign(message), scheme=refs_pb2.N3)


def uncompressed(key):
    return key._private.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)


def store_split(wire):
    root, pieces = wire.split(PAYLOADS, {"FilePath": "file"})
    for head, payload in pieces:
        answer = wire.send(head, payload)
        assert answer.code == 0, answer.message
    return root.object_id.value


class WitnessWire(Wire):
    def __init__(self, network, container, contract):
        super().__init__(network, container)
        self._script = contract(self.key)
        self._magic = self.call("netmap", "NetworkInfo", {}).body.network_info.magic_number

    def header(self, *arguments, **fields):
        return super().header(*arguments, owner_id={"value": account(self._script)}, **fields)

    def make(self, *arguments, **fields):
        head = super().make(*arguments, **fields)
        head.signature.CopyFrom(witness(self.key, self._script, head.object_id.value, self._magic))
        return head


class UncompressedWire(Wire):
    def make(self, *arguments, **fields):
        head = super().make(*arguments, **fields)
        head.signature.key = uncompressed(self.key)
        return head


@pytest.mark.parametrize("contract", [lambda key: verification_script(key.public), one_of_one], ids=["single", "multi"])
def test_a_split_object_signed_by_witnesses_is_read(real_network, connect, contract):
    container_id = real_network.create_container(basic_acl=EACL_PUBLIC_READ_WRITE)
    root = store_split(WitnessWire(real_network, container_id, contract))
    reader = connect(real_network, container_id)
    assert reader.read(root, len(CONTENT)) == CONTENT
    assert reader.container.audit(root) == []


def test_an_object_signed_with_an_uncompressed_key_is_read(network, connect):
    container_id = network.create_container()
    root = store_split(UncompressedWire(network, container_id))
    assert connect(network, container_id).read(root, len(CONTENT)) == CONTENT


@pytest.mark.parametrize("grant", [Grant(NODE.owner_id), session_v1(), session_v2()], ids=["own", "V1", "V2"])
def test_an_uncompressed_key_proves_the_same_account(grant):
    signed = signed_by(NODE, grant)
    signed.signature.key = uncompressed(NODE)
    assert headers.authenticate(signed, CONTAINER, signed.id)


@pytest.mark.parametrize("secret", range(1, 7))
def test_both_forms_of_a_key_have_one_contract(secret):
    key = Key(secret.to_bytes(32))
    assert verification_script(uncompressed(key)) == verification_script(key.public)


def link_of(root, key, grant):
    header = headers.draft(CONTAINER, (2, 25), grant, 7)
    headers.set_parent(header, root)
    return headers.sign(header, key)


def witnessed(signed, key, script, magic=MAGIC):
    return Signed(signed.id, signed.header, witness(key, script, signed.id, magic))


def is_believed(link):
    try:
        return bool(headers.root_named_by(link, CONTAINER, link.parent().id, MAGIC))
    except errors.Corrupt:
        return False


def test_a_link_that_the_roots_owner_signed_in_anothers_name_is_believed():
    root = signed_by(NODE, Grant(NODE.owner_id))
    assert is_believed(link_of(root, NODE, session_v2(OWNER, NODE)))
    assert not is_believed(link_of(root, STRANGER, session_v2(OWNER, STRANGER)))


def test_a_node_that_signed_the_root_in_a_session_does_not_vouch_for_its_other_users():
    root = signed_by(NODE, session_v2(OWNER, NODE))
    assert is_believed(link_of(root, NODE, session_v2(OWNER, NODE)))
    assert not is_believed(link_of(root, NODE, Grant(STRANGER.owner_id, session_v2=session_v2(STRANGER).session_v2)))


@pytest.mark.parametrize(
    ("key", "script", "magic", "believed"),
    [
        (OWNER, verification_script(OWNER.public), MAGIC, True),
        (OWNER, verification_script(OWNER.public), MAGIC + 1, False),
        (STRANGER, verification_script(OWNER.public), MAGIC, False),
        (STRANGER, verification_script(STRANGER.public), MAGIC, False),
        (STRANGER, one_of_one(STRANGER), MAGIC, False),
        (STRANGER, b"", MAGIC, False),
    ],
    ids=["genuine", "another chain", "wrong signature", "another key", "another script", "no script"],
)
def test_swapping_in_a_witness_does_not_lift_the_need_for_proof(key, script, magic, believed):
    grant = Grant(OWNER.owner_id)
    root = witnessed(signed_by(OWNER, grant), key, script, magic)
    assert is_believed(witnessed(link_of(root, key, grant), key, script, magic)) == believed


def test_a_script_account_needs_no_proof_but_the_same_owner():
    script = one_of_one(OWNER)
    grant = Grant(account(script))
    root = witnessed(signed_by(OWNER, grant), OWNER, script)
    assert is_believed(witnessed(link_of(root, OWNER, grant), OWNER, script))
    assert not is_believed(link_of(root, STRANGER, Grant(STRANGER.owner_id)))


@pytest.mark.parametrize("flaw", ["another key", "wrong token signature"])
def test_an_old_header_with_a_flawed_session_is_unproven(flaw):
    header, key = signed_by(NODE, session_v1()).header, STRANGER if flaw == "another key" else NODE
    if flaw == "wrong token signature":
        header.session_token.body.lifetime.exp = 9
    header.version.minor = 17
    old = headers.sign(header, key)
    assert not headers.authenticate(old, CONTAINER, old.id)
    header.version.minor = 18
    with pytest.raises(errors.Corrupt):
        headers.authenticate(headers.sign(header, key), CONTAINER, headers.id_of(header))


def test_an_object_with_only_a_homomorphic_hash_is_unproven(sandbox, connect, monkeypatch):
    container_id = sandbox.create_container()
    wire = Wire(sandbox, container_id)
    head = wire.make(CONTENT, payload_hash={"type": refs_pb2.TZ, "sum": bytes(64)})
    with monkeypatch.context() as old_node:
        for module in (validation, object_service):
            old_node.setattr(module, "require", lambda *_: None)
        object_id = wire.send(head, CONTENT).body.object_id.value
    reader, size = connect(sandbox, container_id), len(CONTENT)
    (run,) = reader.container.runs(object_id, size, 0, size, strict=False)
    assert (run.data, run.checked) == (CONTENT, False)
    assert reader.container.try_reading({object_id: size}) == {}
    with pytest.raises(errors.Unsupported, match="only a homomorphic hash"):
        reader.container.read(object_id, size, 0, size, strict=True)
    assert {"only a homomorphic hash" in bad.problem for bad in reader.container.audit(object_id)} == {True}
    assert not reader.blamed()
