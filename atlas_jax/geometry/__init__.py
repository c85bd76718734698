"""The net, the charts and the maps between them: built on the host, then padded once."""
