"""Works out what a stranger needs to fetch one file through the REST gateway, or why nothing would do."""

import base64
import stat

from neofsfs.admin.lifetimes import lifetime
from neofsfs.admin.mount import Json, Mount
from neofsfs.admin.syncing import refresh
from neofsfs.client.auth import acl
from neofsfs.client.ids import encode_id
from neofsfs.client.model import ContainerInfo
from neofsfs.errors import UserError
from neofsfs.format import attributes
from neofsfs.sync.engine import Engine
from neofsfs.worker.jobs import CheckStrangers, SignLinkToken

_COPY_IT = "Copy the file to a container made with `neofs-mount container create --shareable`, and share it there."


async def share(mount: Mount, path: bytes, seconds: float) -> Json:
    """Returns the stored file's address, and unless anyone may read it a token that lasts at least so long."""
    if not (await mount.find(path, special=True)).is_dir:
        await refresh(mount, path)
    engine, file = mount.engine, await mount.find(path, special=True)
    if engine.state.is_encrypted:
        raise UserError(f"The container is encrypted, and a gateway has no key for it.\n{_COPY_IT}")
    if not stat.S_ISREG(file.mode):
        raise UserError("A link leads to one regular file. Pack a directory first, and name a symbolic link's target.")
    until = await lifetime(engine, seconds)
    container = (await engine.network.current()).container
    needs_token = await _needs_token(engine, container)
    if not file.virtual and engine.state.tree.is_dirty(file.ino):
        await mount.check_writable()
        await engine.barrier.stored(file)
    entry = engine.state.tree.resolve(mount.stored_path(path))  # each name of a hard-linked file has its own object
    if not (object_id := entry.object if entry else file.base):
        raise UserError("The file is not stored yet. Close it and try again.")
    header = (await engine.headers.read(object_id)).attributes
    if attributes.FILE_ID in header:
        raise UserError(
            "The file is layered, and a gateway serves only whole objects.\n"
            "Run `neofs-mount convert --to plain` on it first."
        )
    if attributes.is_encrypted(header):
        raise UserError("The S3 gateway encrypted this file, and only it can serve it.")
    endpoints = engine.settings.client.endpoints
    result = {"container": encode_id(container.id), "object": encode_id(object_id), "endpoints": endpoints}
    if not needs_token:
        return {**result, "token": None, "until_epoch": None, "until": None}
    token = await engine.network.call(SignLinkToken(object_id, until.until_epoch))
    return {**result, "token": base64.b64encode(token).decode(), **until._asdict()}


async def _needs_token(engine: Engine, container: ContainerInfo) -> bool:
    """Tells whether a stranger needs a token. Raises UserError if this mount can make none that would work."""
    basic = container.basic_acl
    named = f"The container's basic ACL ({acl.format_basic_acl(basic)})"
    if not acl.allows(basic, "get", "others"):
        raise UserError(f"{named} lets no one else read. No token widens it, and it cannot be changed.\n{_COPY_IT}")
    if acl.is_final(basic) or not (strangers := await engine.network.call(CheckStrangers())).are_kept_out:
        return False
    if not acl.bearer_allowed(basic, "get"):
        raise UserError(f"{named} ignores tokens, and its eACL keeps others out.\n{_COPY_IT}")
    if strangers.signer != container.owner:
        raise UserError(
            f"A link needs a token, which only the owner can sign.\nMount with the wallet of {container.owner}."
        )
    return True
