"""An embedded NeoFS network that speaks the real gRPC protocol."""
