"""Byte transports (serial, VISA) and the framed, bounded link on top of them."""
