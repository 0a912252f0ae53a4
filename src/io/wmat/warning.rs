//! What is odd about a file that could be read all the same.

use std::fmt;
use std::path::PathBuf;

/// Something about a file that the user should hear of. `Display` gives the message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// The size line counts the header's lines as entries, as some of Auryn's own files do.
    CountIncludesHeader {
        /// The file.
        path: PathBuf,
        /// The count on the size line.
        declared: u64,
        /// How many entries there are.
        found: u64,
    },
    /// The file is cut short, and the entries before the cut were read.
    Truncated {
        /// The file.
        path: PathBuf,
        /// The count on the size line.
        declared: u64,
        /// How many entries were read.
        found: u64,
    },
    /// Some entries had the row and column of an earlier one, and were added to it.
    Duplicates {
        /// The file, or the first of several.
        path: PathBuf,
        /// How many entries were added to another.
        count: usize,
    },
    /// The matrix is spread over more files than were read.
    MissingRanks {
        /// The file, or the first of several.
        path: PathBuf,
        /// How many files were read.
        given: usize,
        /// How many ranks wrote the matrix.
        ranks: usize,
        /// The other files, as far as their names can be told.
        others: Vec<PathBuf>,
    },
    /// Two files that were merged name different connections.
    DifferentNames {
        /// The first file and the one that differs from it.
        paths: [PathBuf; 2],
    },
}

/// How many files a message lists.
const LISTED: usize = 8;

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CountIncludesHeader { path, declared, found } => write!(
                f,
                "{}: the size line gives {declared} entries and there are {found}; it seems to \
                 count the {} header lines too",
                path.display(),
                declared.abs_diff(*found)
            ),
            Self::Truncated { path, declared, found } => write!(
                f,
                "{}: the file is cut short, and {found} of its {declared} entries were read",
                path.display()
            ),
            Self::Duplicates { path, count } => write!(
                f,
                "{}: {count} duplicate {} added to an earlier one with the same row and column",
                path.display(),
                if *count == 1 { "entry was" } else { "entries were" }
            ),
            Self::MissingRanks { path, given, ranks, others } => {
                write!(
                    f,
                    "{}: this is only part of the matrix, from {given} of {ranks} ranks; read the \
                     files of all ranks as one list",
                    path.display()
                )?;
                for (k, other) in others.iter().take(LISTED).enumerate() {
                    write!(f, "{}{}", if k == 0 { ", with " } else { ", " }, other.display())?;
                }
                f.write_str(if others.len() > LISTED { " and the rest" } else { "" })
            }
            Self::DifferentNames { paths: [first, other] } => write!(
                f,
                "{} and {} were merged, but their connection names differ",
                first.display(),
                other.display()
            ),
        }
    }
}
