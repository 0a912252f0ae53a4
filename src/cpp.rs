//! The bridge under the C++ API.
