"""Token files: each kind in each form, and renewal under a running mount."""

import base64

import pytest
from google.protobuf.json_format import MessageToJson

from neofsfs.client.auth.keys import Key
from neofsfs.client.auth.tokens import TokenFiles, Tokens
from neofsfs.errors import UserError
from neofsfs.protocol.acl_pb2 import BearerToken
from neofsfs.protocol.session_pb2 import SessionToken, SessionTokenV2

KEY = Key(b"\1" * 32)
OWNER = {"value": KEY.owner_id}


def token(kind, expires=100):
    message, body = {
        "bearer": (BearerToken, {"eacl_table": {"version": {}, "records": [{"action": 1}]}, "issuer": OWNER}),
        "session_v1": (SessionToken, {"id": bytes(range(16)), "owner_id": OWNER, "session_key": KEY.public}),
        "session_v2": (SessionTokenV2, {"issuer": OWNER, "subjects": [{"owner_id": OWNER}], "contexts": [{}]}),
    }[kind]
    body = message.Body(**body, lifetime={"exp": expires})
    return message(body=body, signature={"key": KEY.public, "sign": KEY.sign(body.SerializeToString()), "scheme": 1})


FORMS = {
    "binary": lambda message: message.SerializeToString(),
    "json": lambda message: MessageToJson(message).encode(),
    "windows": lambda message: f"\n {MessageToJson(message)}\n".replace("\n", "\r\n").encode("utf-16"),
    "base64": lambda message: base64.encodebytes(message.SerializeToString()),
}
each_kind = pytest.mark.parametrize("kind", Tokens._fields)
each_form = pytest.mark.parametrize("save", FORMS.values(), ids=FORMS)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "token"


def watch(path, kind):
    return TokenFiles(path, None) if kind == "bearer" else TokenFiles(None, path)


def test_no_files_no_tokens():
    assert TokenFiles(None, None).current() == Tokens(None, None, None)


@each_kind
@each_form
def test_a_token_is_recognised(path, kind, save, caplog):
    path.write_bytes(save(token(kind)))
    assert watch(path, kind).current() == Tokens(**{kind: token(kind)})
    assert not caplog.text


@each_kind
def test_an_edited_token_draws_a_warning(path, kind, caplog):
    edited = token(kind)
    edited.body.lifetime.exp += 1
    path.write_bytes(edited.SerializeToString())
    watch(path, kind)
    assert "does not match its signature" in caplog.text


@each_kind
def test_a_renewed_file_counts_only_once_it_is_whole(path, kind):
    path.write_bytes(token(kind).SerializeToString())
    files, renewed = watch(path, kind), token(kind, expires=200)
    path.unlink()
    assert files.current() == Tokens(**{kind: token(kind)})
    with path.open("wb", buffering=0) as file:
        for byte in renewed.SerializeToString():
            assert files.current() == Tokens(**{kind: token(kind)})
            file.write(bytes([byte]))
    assert files.current() == Tokens(**{kind: renewed})


@each_kind
@each_form
def test_an_unsigned_token_is_refused(path, kind, save):
    unsigned = token(kind)
    unsigned.ClearField("signature")
    path.write_bytes(save(unsigned))
    with pytest.raises(UserError, match="is not signed"):
        watch(path, kind)


@each_kind
@each_form
def test_a_token_given_to_the_wrong_option_is_pointed_out(path, kind, save):
    path.write_bytes(save(token(kind)))
    with pytest.raises(UserError, match=f"pass it with --{kind.partition('_')[0]}"):
        watch(path, "session" if kind == "bearer" else "bearer")


@pytest.mark.parametrize("kind", ["bearer", "session"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "is empty"), (b"{}", "holds no"), (b'{"body": ', "not valid JSON"), (b"\xff\xff", "neither JSON nor")],
)
def test_a_bad_file_is_explained(path, kind, content, cause):
    path.write_bytes(content)
    with pytest.raises(UserError, match=cause):
        watch(path, kind)
