"""Each kind of sweep has one file here: the class that its user gets, and `job`, which plans its replicates."""
