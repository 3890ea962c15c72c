"""A store behind a socket: the MessagePack-RPC protocol, its server and its client."""
