"""Many fits of one compiled model."""
