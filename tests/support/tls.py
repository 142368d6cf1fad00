"""TLS in front of a node that has none."""

import contextlib
import datetime
import ipaddress
from concurrent.futures import ThreadPoolExecutor

import grpc
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


@contextlib.contextmanager
def tls_relay(endpoint, directory):
    """A TLS endpoint that passes plain calls to a node. Its certificate is in `ca.pem` and `system.pem`."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False
    )
    builder = builder.add_extension(x509.BasicConstraints(ca=True, path_length=None), True)
    pem = builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    secret = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    (directory / "ca.pem").write_bytes(b"\xef\xbb\xbf" + pem.replace(b"\n", b"\r\n"))
    (directory / "system.pem").write_bytes(pem)

    with grpc.insecure_channel(endpoint, [("grpc.enable_http_proxy", 0)]) as channel:

        class Forward(grpc.GenericRpcHandler):
            def service(self, call):
                return grpc.stream_stream_rpc_method_handler(lambda sent, _: channel.stream_stream(call.method)(sent))

        server = grpc.server(ThreadPoolExecutor(16), [Forward()])
        port = server.add_secure_port("127.0.0.1:0", grpc.ssl_server_credentials([(secret, pem)]))
        server.start()
        try:
            yield (f"grpcs://127.0.0.1:{port}",)
        finally:
            server.stop(0).wait()
