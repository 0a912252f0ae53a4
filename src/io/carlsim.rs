//! CARLsim's connection monitor files.
