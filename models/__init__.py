"""Stock models, written with the public API as a user would write them."""
