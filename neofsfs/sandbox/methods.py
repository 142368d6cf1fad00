"""The gRPC methods that a node serves, by dialect."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from neofsfs.protocol import accounting_pb2, container_pb2, netmap_pb2, object_pb2, session_pb2
from neofsfs.sandbox import chain_services, object_service
from neofsfs.sandbox.dialects import NodeRelease
from neofsfs.sandbox.faults import CallKind

CallStyle = Literal["unary", "upload", "download"]
_BINDINGS = {
    "accounting": accounting_pb2,
    "container": container_pb2,
    "netmap": netmap_pb2,
    "object": object_pb2,
    "session": session_pb2,
}


class Method(NamedTuple):
    package: str
    name: str
    kind: CallKind
    handler: Callable[..., Any]
    style: CallStyle = "unary"

    @property
    def service(self) -> str:
        return f"neo.fs.v2.{self.package}.{self.package.title()}Service"

    @property
    def request_type(self) -> Any:
        return getattr(_BINDINGS[self.package], f"{self.name}Request")

    @property
    def reply_type(self) -> Any:
        return getattr(_BINDINGS[self.package], f"{self.name}Response")


def methods_of(dialect: NodeRelease) -> list[Method]:
    methods = [
        Method("accounting", "Balance", "balance", chain_services.balance),
        Method("session", "Create", "session", chain_services.create_session),
        Method("netmap", "LocalNodeInfo", "netmap", chain_services.local_node_info),
        Method("netmap", "NetworkInfo", "netmap", chain_services.network_info),
        Method("netmap", "NetmapSnapshot", "netmap", chain_services.netmap_snapshot),
        Method("container", "Put", "container", chain_services.put_container),
        Method("container", "Get", "container", chain_services.get_container),
        Method("container", "List", "container", chain_services.list_containers),
        Method("container", "Delete", "container", chain_services.delete_container),
        Method("container", "SetExtendedACL", "container", chain_services.set_eacl),
        Method("container", "GetExtendedACL", "container", chain_services.get_eacl),
        Method("object", "Put", "put", object_service.put, "upload"),
        Method("object", "Delete", "delete", object_service.delete),
        Method("object", "Head", "head", object_service.head),
        Method("object", "Get", "get", object_service.get, "download"),
        Method("object", "GetRange", "get", object_service.get_range, "download"),
    ]
    if dialect.legacy_search:
        methods.append(Method("object", "Search", "search", object_service.search, "download"))
    if not dialect.frostfs:
        methods += [
            Method("object", "SearchV2", "search", object_service.search_v2),
            Method("container", "SetAttribute", "container", chain_services.change_attribute),
            Method("container", "RemoveAttribute", "container", chain_services.change_attribute),
        ]
    return methods
