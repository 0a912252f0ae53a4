//! Folders of weight snapshots.
