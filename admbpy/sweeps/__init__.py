"""Many fits of one model. A `Job` turns replicate numbers into rows; `runner` decides where."""
