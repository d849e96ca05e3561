"""What the experiments share, and users need not install."""
