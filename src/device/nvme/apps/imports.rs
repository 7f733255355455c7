//! What an app can ask of the drive. apps/ssd.h says what each does.

/// A range of an app's memory, unchecked.
#[derive(Clone, Copy, Debug)]
pub struct Span {
    pub address: u32,
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub enum Import {
    Read {
        lba: u64,
        blocks: u32,
        address: u32,
    },
    Write {
        lba: u64,
        blocks: u32,
        address: u32,
    },
    MayWrite {
        lba: u64,
        blocks: u32,
    },
    Flush,
    Receive(Span),
    Send(Span),
    Print(Span),
    Call {
        app: u32,
        spu: u32,
        rpc: u32,
        argument: u64,
        data: Span,
    },
    Length,
    BlockBytes,
    Spu,
    Spus,
}

/// Why an app has stopped running.
pub enum Stop {
    Returned(u32),
    Import(Import),
    /// It needs so much to go on.
    OutOfFuel(u64),
    Trapped(String),
}
