mod builder;
mod complex;
mod model;
mod structure;
