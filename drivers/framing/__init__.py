"""The shape of requests and replies, which a driver and its mock both need. Nothing here opens a port."""
