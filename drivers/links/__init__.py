"""Byte transports (serial, VISA, UDP, HTTP) and the framed, bounded link on top of them."""
