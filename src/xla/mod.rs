//! The handlers that XLA calls.
