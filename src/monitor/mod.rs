//! The connection monitor.
