"""C for the device: the header, the portable core, board ports and simulated chips."""
