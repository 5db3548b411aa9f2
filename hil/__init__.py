"""The loop over a serial link: protocol, bridge, emulated device, bandwidth and run log."""
