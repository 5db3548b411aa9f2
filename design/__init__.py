"""The co-design of gain and trigger, and its certificate: pure maths, no I/O."""
