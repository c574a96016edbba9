//! The offsets of the fields in each kind of block, as far as we use them. `END` is where the fixed fields end.

/// The header that every block begins with.
pub mod header {
    pub const ID: usize = 0;
    pub const ATTRIBUTES: usize = 4;
    pub const FIRST_STREAM: usize = 8;
    pub const OS: usize = 10;
    pub const DISPLAYABLE_SIZE: usize = 12;
    pub const ADDRESS: usize = 20;
    pub const CONTROL_ID: usize = 36;
    pub const STRING_TYPE: usize = 48;
}

/// TAPE, the label of a medium.
pub mod tape {
    pub const FAMILY: usize = 52;
    pub const ATTRIBUTES: usize = 56;
    pub const SEQUENCE: usize = 60;
    pub const SOFT_FILEMARK_SIZE: usize = 64;
    pub const NAME: usize = 68;
    pub const DESCRIPTION: usize = 72;
    pub const SOFTWARE: usize = 80;
    pub const FLB_SIZE: usize = 84;
    pub const VENDOR: usize = 86;
    pub const WRITTEN: usize = 88;
    pub const MTF_VERSION: usize = 93;
    pub const END: usize = 94;
}

/// SSET, the start of a set.
pub mod sset {
    pub const ATTRIBUTES: usize = 52;
    pub const NUMBER: usize = 62;
    pub const NAME: usize = 64;
    pub const DESCRIPTION: usize = 68;
    pub const USER: usize = 76;
    pub const PHYSICAL_BLOCK: usize = 80;
    pub const WRITTEN: usize = 88;
    pub const SOFTWARE_VERSION: usize = 93;
    pub const END: usize = 98;
}

/// VOLB, the device that was backed up.
pub mod volb {
    pub const ATTRIBUTES: usize = 52;
    pub const DEVICE: usize = 56;
    pub const MACHINE: usize = 64;
    pub const WRITTEN: usize = 68;
    pub const END: usize = 73;
}

/// The fields that DIRB and FILE have in common.
pub mod entry {
    pub const MODIFIED: usize = 56;
    pub const CREATED: usize = 61;
    pub const ACCESSED: usize = 71;
    pub const DIRECTORY_ID: usize = 76;
}

/// DIRB, a folder.
pub mod dirb {
    pub const PATH: usize = 80;
    pub const END: usize = 84;
}

/// FILE, a file.
pub mod file {
    pub const ID: usize = 80;
    pub const NAME: usize = 84;
    pub const END: usize = 88;
}

/// ESET, the end of a set.
pub mod eset {
    pub const ATTRIBUTES: usize = 52;
    pub const NUMBER: usize = 78;
    pub const WRITTEN: usize = 80;
    pub const END: usize = 85;
}

/// EOTM, the end of a full medium.
pub mod eotm {
    pub const LAST_ESET: usize = 52;
    pub const END: usize = 60;
}

/// SFMB, a soft filemark, which lists the filemarks before it.
pub mod sfmb {
    pub const CAPACITY: usize = 52;
    pub const COUNT: usize = 56;
    pub const LIST: usize = 60;
}
