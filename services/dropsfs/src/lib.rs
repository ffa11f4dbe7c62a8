//! The file-system service.
