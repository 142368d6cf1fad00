"""The gRPC methods that a node serves, by dialect."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, Literal, NamedTuple

from neofsfs.protocol import accounting_pb2, container_pb2, netmap_pb2, object_pb2, session_pb2
from neofsfs.sandbox import chain_services, object_service
from neofsfs.sandbox.dialects import NodeRelease
from neofsfs.sandbox.faults import CallKind

CallStyle = Literal["unary", "upload", "download"]


class Method(NamedTuple):
    bindings: ModuleType
    name: str
    kind: CallKind
    handler: Callable[..., Any]
    style: CallStyle = "unary"

    @property
    def service(self) -> str:
        package = self.bindings.DESCRIPTOR.package
        return f"{package}.{package.rpartition('.')[2].title()}Service"

    @property
    def request_type(self) -> Any:
        return getattr(self.bindings, f"{self.name}Request")

    @property
    def reply_type(self) -> Any:
        return getattr(self.bindings, f"{self.name}Response")


def methods_of(dialect: NodeRelease) -> list[Method]:
    methods = [
        Method(accounting_pb2, "Balance", "balance", chain_services.balance),
        Method(session_pb2, "Create", "session", chain_services.create_session),
        Method(netmap_pb2, "LocalNodeInfo", "netmap", chain_services.local_node_info),
        Method(netmap_pb2, "NetworkInfo", "netmap", chain_services.network_info),
        Method(netmap_pb2, "NetmapSnapshot", "netmap", chain_services.netmap_snapshot),
        Method(container_pb2, "Put", "container", chain_services.put_container),
        Method(container_pb2, "Get", "container", chain_services.get_container),
        Method(container_pb2, "List", "container", chain_services.list_containers),
        Method(container_pb2, "Delete", "container", chain_services.delete_container),
        Method(container_pb2, "SetExtendedACL", "container", chain_services.set_eacl),
        Method(container_pb2, "GetExtendedACL", "container", chain_services.get_eacl),
        Method(object_pb2, "Put", "put", object_service.put, "upload"),
        Method(object_pb2, "Delete", "delete", object_service.delete),
        Method(object_pb2, "Head", "head", object_service.head),
        Method(object_pb2, "Get", "get", object_service.get, "download"),
        Method(object_pb2, "GetRange", "get", object_service.get_range, "download"),
    ]
    if dialect.legacy_search:
        methods.append(Method(object_pb2, "Search", "search", object_service.search, "download"))
    if not dialect.frostfs:
        methods += [
            Method(object_pb2, "SearchV2", "search", object_service.search_v2),
            Method(container_pb2, "SetAttribute", "container", chain_services.change_attribute),
            Method(container_pb2, "RemoveAttribute", "container", chain_services.change_attribute),
        ]
    return methods
