//! From files to a matrix.

use std::collections::HashSet;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::body::Body;
use super::entries::Entries;
use super::header::Header;
use super::parse::Batch;
use super::ranks::Ranks;
use super::{Warning, Wmat};
use crate::error::ensure;
use crate::io::pipeline;
use crate::io::source::{Source, format_error};
use crate::io::text::Text;
use crate::matrix::memory;
use crate::{Error, Index, Result, Threads, Weight};

/// How to read wmat files.
///
/// ```
/// use spikemat::io::{ReadOptions, Warning, Wmat};
///
/// let text = "%%MatrixMarket matrix coordinate real general\n2 4 9\n1 1 0.5\n2 4 0.25\n2 3 0.1";
/// let options = ReadOptions::new().columns(2..4).allow_truncated(true);
/// let part: Wmat = options.read_from(text.as_bytes(), "example")?;
/// assert_eq!(part.matrix.structure().shape(), (2, 2));
/// assert_eq!(part.matrix.data(), [0.25]);
/// assert!(matches!(part.warnings[..], [Warning::Truncated { found: 2, .. }]));
/// # Ok::<(), spikemat::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ReadOptions {
    allow_truncated: bool,
    columns: Option<Range<usize>>,
    /// How many indices the caller goes on to allocate for each column.
    pub(crate) starts_per_column: usize,
}

impl ReadOptions {
    /// The options of [`read_wmat`](super::read_wmat): every column of a whole file.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a file that is cut short gives its whole lines and a warning, and not an error.
    pub fn allow_truncated(self, allow_truncated: bool) -> Self {
        Self { allow_truncated, ..self }
    }

    /// Keeps these columns alone, numbered from 0. The others are checked, but take no memory.
    pub fn columns(self, columns: Range<usize>) -> Self {
        Self { columns: Some(columns), ..self }
    }

    /// Reads one file.
    pub fn read<W: Weight, I: Index>(&self, path: impl AsRef<Path>) -> Result<Wmat<W, I>> {
        self.read_ranks(&[path])
    }

    /// Reads and merges the files that Auryn writes on several ranks, `<name>.<rank>.wmat`.
    /// The name and the comments are the first file's.
    pub fn read_ranks<W: Weight, I: Index>(
        &self,
        paths: &[impl AsRef<Path>],
    ) -> Result<Wmat<W, I>> {
        check_distinct(paths)?;
        self.merge(paths.iter().map(|path| Part::open(Source::open(path.as_ref())?)))
    }

    /// Reads a stream, which needs no buffer. Messages call it `name`.
    pub fn read_from<W: Weight, I: Index>(
        &self,
        reader: impl Read + Send,
        name: impl Into<PathBuf>,
    ) -> Result<Wmat<W, I>> {
        self.merge([Part::open(Source { name: name.into(), size: 0, stream: Box::new(reader) })])
    }

    pub(crate) fn merge<'a, W: Weight, I: Index>(
        &self,
        parts: impl IntoIterator<Item = Result<Part<'a>>>,
    ) -> Result<Wmat<W, I>> {
        let (threads, mut parts) = (Threads::global()?, parts.into_iter());
        let first =
            parts.next().ok_or_else(|| Error::Invalid("there is no file to read".into()))??;
        let (path, header) = (first.text.path().to_owned(), first.header.clone());
        let columns = check_columns(self.columns.clone(), header.shape.1)?;
        let starts = header.shape.0 + 1 + self.starts_per_column * columns.len();
        // Nothing is touched here, so a shape that cannot fit is refused before memory is filled.
        std::hint::black_box(memory::with_capacity::<I>(starts)?);
        let mut entries = Entries::new((header.shape.0, columns.len()));
        let (mut ranks, mut warnings, mut infinite) = (Ranks::new(header.clone()), Vec::new(), 0);
        let mut both_sides = false;

        for part in [Ok(first)].into_iter().chain(parts) {
            let Part { mut text, header, size } = part?;
            let path = text.path().to_owned();
            warnings.extend(ranks.admit(&path, &header)?);
            let mut body = Body::new(&path, &header, columns.clone(), &mut entries, size);
            pipeline::run(
                threads,
                |batch: &mut Batch<W, I>| {
                    Ok(text.block(&mut batch.text)?.map(|block| batch.block = block).is_some())
                },
                |batch| batch.parse(&header),
                |batch| body.take(batch),
            )?;
            body.first_column.map_or(Ok(()), |column| ranks.claim(&path, column))?;
            infinite += body.infinite;
            both_sides |= body.sides == [true; 2];
            warnings.extend(body.finish(text.broke_off(), self.allow_truncated)?);
        }

        let (matrix, count) = entries.finish(threads)?;
        if count > 0 && both_sides {
            let cause = "the banner gives a symmetry, but pairs are listed on both sides of the \
                         diagonal and would count twice: change it to `general`, or list one side";
            return Err(format_error(&path, None, cause));
        } else if count > 0 {
            if matrix.data().iter().filter(|value| value.is_infinite()).count() > infinite {
                let cause = format!("duplicates add up to too much for {}", W::DTYPE.name());
                return Err(format_error(&path, None, cause));
            }
            warnings.push(Warning::Duplicates { path, count });
        }
        warnings.extend(ranks.missing());
        Ok(Wmat { matrix, info: header.info, warnings })
    }
}

/// The `wanted` columns, or all `count` of them.
pub(crate) fn check_columns(wanted: Option<Range<usize>>, count: usize) -> Result<Range<usize>> {
    let columns = wanted.unwrap_or(0..count);
    ensure!(
        columns.start <= columns.end && columns.end <= count,
        "the columns are {columns:?}, expected a range within 0..{count}"
    );
    Ok(columns)
}

/// Refuses a list that has a file twice, which would double its weights.
pub(crate) fn check_distinct(paths: &[impl AsRef<Path>]) -> Result<()> {
    let mut seen = HashSet::new();
    for path in paths.iter().map(AsRef::as_ref) {
        let new = path.canonicalize().map_or(true, |file| seen.insert(file));
        ensure!(new, "{} is in the list of files twice", path.display());
    }
    Ok(())
}

/// A file that has been read as far as its entries.
pub(crate) struct Part<'a> {
    pub header: Header,
    text: Text<'a>,
    size: u64,
}

impl<'a> Part<'a> {
    pub fn open(source: Source<'a>) -> Result<Self> {
        let size = source.size;
        let mut text = Text::new(source)?;
        Ok(Self { header: Header::parse(&mut text)?, text, size })
    }
}
