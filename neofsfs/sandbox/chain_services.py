"""The calls about the network, sessions, balances and containers. Each handler fills in its reply."""

import json
import time
import uuid
from typing import Any

from neofsfs.client.auth.keys import Key, owner_id_of
from neofsfs.protocol import accounting_pb2, container_pb2, netmap_pb2, refs_pb2, session_pb2
from neofsfs.sandbox import headers, status, tokens
from neofsfs.sandbox.cluster import EPOCH_SECONDS, Cluster, ContainerState
from neofsfs.sandbox.exchange import Exchange
from neofsfs.sandbox.signatures import is_signed
from neofsfs.sandbox.status import require

_MS_PER_BLOCK = 1000  # so that an epoch has as many blocks, which FrostFS counts, as seconds
_LOCK_UNTIL = "__NEOFS__LOCK_UNTIL"
_NAME = "__NEOFS__NAME"
_SYSTEM_ATTRIBUTES = (_NAME, "__NEOFS__ZONE", _LOCK_UNTIL)
_JSON_ATTRIBUTES = {"CORS": list, "S3_TAGS": dict, "S3_SETTINGS": dict, "S3_NOTIFICATIONS": dict}
_FINAL_ACL = 1 << 28


def local_node_info(exchange: Exchange, reply: netmap_pb2.LocalNodeInfoResponse) -> None:
    reply.body.version.CopyFrom(exchange.cluster.dialect.version)
    reply.body.node_info.CopyFrom(exchange.cluster.nodes[exchange.node])


def network_info(exchange: Exchange, reply: netmap_pb2.NetworkInfoResponse) -> None:
    cluster, info = exchange.cluster, reply.body.network_info
    info.current_epoch, info.magic_number, info.ms_per_block = cluster.epoch, cluster.magic, _MS_PER_BLOCK
    settings = {"MaxObjectSize": cluster.max_object_size, "EpochDuration": EPOCH_SECONDS, "ContainerFee": 0}
    settings["BasicIncomeRate"] = cluster.storage_rate
    for name, value in settings.items():
        info.network_config.parameters.add(key=name.encode(), value=value.to_bytes(8, "little"))


def netmap_snapshot(exchange: Exchange, reply: netmap_pb2.NetmapSnapshotResponse) -> None:
    reply.body.netmap.CopyFrom(exchange.cluster.netmap())


def balance(exchange: Exchange, reply: accounting_pb2.BalanceResponse) -> None:
    """Answers a balance request. The sandbox never takes anything from one."""
    require(len(exchange.request.body.owner_id.value) == 25, "invalid account")
    reply.body.balance.precision = 12
    reply.body.balance.value = exchange.cluster.balances.get(exchange.request.body.owner_id.value, 0)


def create_session(exchange: Exchange, reply: session_pb2.CreateResponse) -> None:
    body, key = exchange.request.body, Key.generate()
    require(len(body.owner_id.value) == 25, "invalid account")
    exchange.cluster.session_keys[exchange.node, key.owner_id] = (key, body.expiration)
    reply.body.id, reply.body.session_key = uuid.uuid4().bytes, key.public


def _approved(condition: object, message: str) -> None:
    """Fails a change that the Inner Ring would refuse, with a real node's timeout but at once and with the cause."""
    require(condition, f"container await timeout: {message}", status.AWAIT_TIMEOUT)


def _check_owner(exchange: Exchange, verb: str, owner: bytes, container_id: bytes, signed: bytes) -> None:
    """Checks that the body is signed by the owner, or by someone whom the owner has given a session."""
    request = exchange.request
    if hasattr(request, "meta_header"):
        v1, v2 = request.meta_header.session_token, request.meta_header.session_token_v2
    else:
        v1, v2 = request.body.session_token_v1, request.body.session_token
    signature = request.body.signature
    acting_for = owner_id_of(signature.key)
    if v2.ByteSize():
        issuer = tokens.check_v2(v2, f"CONTAINER_{verb}", container_id).body.issuer.value
        acting_for = issuer if acting_for in tokens.subjects_of(v2) else b""
    elif v1.ByteSize():
        tokens.check_container_v1(v1, exchange.cluster.epoch, verb, container_id)
        acting_for = v1.body.owner_id.value if v1.body.session_key == signature.key else b""
    _approved(is_signed(signature, signed) and acting_for == owner, "not signed by the container's owner")


def register_container(cluster: Cluster, description: container_pb2.GetResponse.Body) -> ContainerState:
    message = description.container
    require(len(message.nonce) == 16 and message.nonce[6] >> 4 == 4, "invalid container: nonce is not a UUID")
    require(message.HasField("version") and len(message.owner_id.value) == 25, "invalid container: version or owner")
    proposed = ContainerState(0, bytes(32), description, None)
    attributes, policy = proposed.attributes, proposed.policy
    require(len(attributes) == len(message.attributes), "invalid container: duplicated attribute")
    require(all(attributes) and all(attributes.values()), "invalid container: empty attribute")
    require(policy.replicas or policy.ec_rules, "invalid container: missing placement policy")
    for key in attributes:
        _approved(not key.startswith("__NEOFS__") or key in _SYSTEM_ATTRIBUTES, f"attribute {key} is not allowed")
    _approved(not (policy.ec_rules and (policy.replicas or cluster.dialect.frostfs)), "unsupported EC rules")
    if name := attributes.get(_NAME):
        others = [other for other in cluster.containers.values() if other.description.container != message]
        _approved(all(other.attributes.get(_NAME) != name for other in others), "name is already taken")
    return cluster.add_container(description)


def put_container(exchange: Exchange, reply: container_pb2.PutResponse) -> None:
    body = exchange.request.body
    _check_owner(exchange, "PUT", body.container.owner_id.value, b"", body.container.SerializeToString())
    description = container_pb2.GetResponse.Body(container=body.container, signature=body.signature)
    container = register_container(exchange.cluster, description)
    if body.HasField("eacl"):
        _approved(is_signed(body.eacl_signature, body.eacl.SerializeToString()), "the eACL is not signed")
        container.eacl = container_pb2.GetExtendedACLResponse.Body(eacl=body.eacl, signature=body.eacl_signature)
        exchange.cluster.save_container(container)
    reply.body.container_id.value = container.id


def _named_container(exchange: Exchange) -> ContainerState:
    return exchange.cluster.container(exchange.request.body.container_id.value)


def get_container(exchange: Exchange, reply: container_pb2.GetResponse) -> None:
    reply.body.CopyFrom(_named_container(exchange).description)


def list_containers(exchange: Exchange, reply: container_pb2.ListResponse) -> None:
    owner = exchange.request.body.owner_id.value
    for container in list(exchange.cluster.containers.values()):
        if container.owner == owner or not any(owner):
            reply.body.container_ids.append(refs_pb2.ContainerID(value=container.id))


def _locked_until(container: ContainerState) -> int:
    text = container.attributes.get(_LOCK_UNTIL, "")
    return int(text) if headers.is_number(text) else 0


def delete_container(exchange: Exchange, reply: container_pb2.DeleteResponse) -> None:
    container = _named_container(exchange)
    _check_owner(exchange, "DELETE", container.owner, container.id, container.id)
    require(_locked_until(container) <= time.time(), "container is locked", status.CONTAINER_LOCKED)
    exchange.cluster.drop_container(container)


def set_eacl(exchange: Exchange, reply: container_pb2.SetExtendedACLResponse) -> None:
    body = exchange.request.body
    require(body.eacl.container_id.value, "missing container ID in eACL table")
    container = exchange.cluster.container(body.eacl.container_id.value)
    _check_owner(exchange, "SETEACL", container.owner, container.id, body.eacl.SerializeToString())
    _approved(not container.description.container.basic_acl & _FINAL_ACL, "ACL extension disabled by basic ACL")
    container.eacl = container_pb2.GetExtendedACLResponse.Body(eacl=body.eacl, signature=body.signature)
    exchange.cluster.save_container(container)


def get_eacl(exchange: Exchange, reply: container_pb2.GetExtendedACLResponse) -> None:
    if not (eacl := _named_container(exchange).eacl):
        raise status.StatusError(status.EACL_NOT_FOUND, "eACL not found")
    reply.body.CopyFrom(eacl)


def _is_json(text: str, kind: type) -> bool:
    try:
        return isinstance(json.loads(text), kind)
    except (ValueError, RecursionError):
        return False


def change_attribute(exchange: Exchange, reply: Any) -> None:
    """Serves SetAttribute and RemoveAttribute. The container keeps its ID."""
    parameters = exchange.request.body.parameters
    container = exchange.cluster.container(parameters.container_id.value)
    name, value = parameters.attribute, getattr(parameters, "value", None)
    verb = "REMOVEATTRIBUTE" if value is None else "SETATTRIBUTE"
    require(name and value != "", "missing attribute name or value", status.BAD_REQUEST)
    _check_owner(exchange, verb, container.owner, container.id, parameters.SerializeToString())
    _approved(time.time() <= parameters.valid_until, "the request is no longer valid")
    if name != _LOCK_UNTIL:
        require(name in _JSON_ATTRIBUTES, "attribute is immutable")
        require(value is None or _is_json(value, _JSON_ATTRIBUTES[name]), f"invalid {name} attribute")
    elif value is None:
        require(_locked_until(container) <= time.time(), "lock has not passed yet")
    else:
        later = headers.is_number(value) and int(value) > max(time.time(), _locked_until(container))
        require(later, "lock expiration time is not later than now and than the one already set")
    wanted = container.attributes | {name: value}
    attributes = container.description.container.attributes
    del attributes[:]
    attributes.extend(container_pb2.Container.Attribute(key=key, value=text) for key, text in wanted.items() if text)
    exchange.cluster.save_container(container)
