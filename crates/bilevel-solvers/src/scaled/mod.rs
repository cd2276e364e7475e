//! What methods see: the problem in numbers, its units, iterates and settings.

pub(crate) mod function;
pub(crate) mod iterate;
pub(crate) mod measure;
pub(crate) mod oracle;
pub(crate) mod rows;
pub(crate) mod scale;
pub(crate) mod settings;
