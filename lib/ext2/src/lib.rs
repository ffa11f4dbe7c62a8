//! An ext2 and ext3 volume with allocation groups.
