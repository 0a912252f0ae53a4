//! Vectors in a safetensors file.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use bytemuck::Pod;
use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};

use super::malformed;
use crate::io::write_atomically;
use crate::matrix::memory;
use crate::{Error, Result};

/// Writes named vectors of one type, without a copy in memory.
pub(super) fn write<T: Pod>(
    path: &Path,
    dtype: Dtype,
    vectors: &[(&str, &[T])],
    notes: Option<HashMap<String, String>>,
) -> Result<()> {
    let mut end = 0;
    let describe = |&(name, vector): &(&str, &[T])| {
        let data_offsets = (end, end + size_of_val(vector));
        end = data_offsets.1;
        (name.to_owned(), TensorInfo { dtype, shape: vec![vector.len()], data_offsets })
    };
    let header = Metadata::new(notes, vectors.iter().map(describe).collect());
    let mut header = serde_json::to_vec(&header.expect("the offsets are contiguous"))
        .expect("the header is plain JSON");
    header.resize(header.len().next_multiple_of(8), b' ');
    let length = (header.len() as u64).to_le_bytes();
    let data = vectors.iter().map(|(_, vector)| bytemuck::cast_slice(vector));
    write_atomically(path, |file| {
        let mut parts = [&length[..], &header].into_iter().chain(data);
        parts.try_for_each(|part| file.write_all(part)).map_err(Error::io(path))
    })
}

/// An open file whose header has been checked against its length.
pub(super) struct Tensors<'a> {
    path: &'a Path,
    file: File,
    start: u64,
    header: Metadata,
}

impl<'a> Tensors<'a> {
    pub(super) fn open(path: &'a Path) -> Result<Self> {
        let failed = Error::io(path);
        let mut file = File::open(path).map_err(&failed)?;
        let cut = || malformed(path, "it is cut short, or is no safetensors file");
        let rest = file.metadata().map_err(&failed)?.len().checked_sub(8).ok_or_else(cut)?;
        let mut length = [0; 8];
        file.read_exact(&mut length).map_err(&failed)?;
        let length = u64::from_le_bytes(length);
        let rest = rest.checked_sub(length).ok_or_else(cut)?;
        let header: Metadata =
            serde_json::from_reader(std::io::BufReader::new((&file).take(length)))
                .map_err(|error| malformed(path, format!("its header is damaged: {error}")))?;
        if header.data_len() as u64 != rest {
            return Err(cut());
        }
        Ok(Self { path, file, start: 8 + length, header })
    }

    pub(super) fn note(&self, key: &str) -> Option<&str> {
        self.header.metadata().as_ref()?.get(key).map(String::as_str)
    }

    pub(super) fn dtype(&self, name: &str) -> Result<Dtype> {
        Ok(self.info(name)?.dtype)
    }

    /// The vector `name`, whose dtype the caller has found to be `T`.
    pub(super) fn read<T: Pod>(&self, name: &str) -> Result<Vec<T>> {
        let (mut file, (from, to)) = (&self.file, self.info(name)?.data_offsets);
        let mut vector = memory::zeros::<T>((to - from) / size_of::<T>())?;
        file.seek(SeekFrom::Start(self.start + from as u64))
            .and_then(|_| file.read_exact(bytemuck::cast_slice_mut(&mut vector)))
            .map_err(Error::io(self.path))?;
        Ok(vector)
    }

    fn info(&self, name: &str) -> Result<&TensorInfo> {
        self.header.info(name).ok_or_else(|| malformed(self.path, format!("it has no {name}")))
    }
}
