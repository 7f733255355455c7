//! An admin command, parsed once (NVMe 5).

use super::doorbell::ShadowBuffers;
use super::queue::Ring;
use super::spec::SubmissionEntry;
use super::spec::admin::*;
use crate::base::units::ByteCount;

/// The admin commands that every command set has.
pub const OPCODES: [u8; 11] = [
    DELETE_SQ,
    CREATE_SQ,
    GET_LOG_PAGE,
    DELETE_CQ,
    CREATE_CQ,
    IDENTIFY,
    ABORT,
    SET_FEATURES,
    GET_FEATURES,
    ASYNC_EVENT_REQUEST,
    DOORBELL_BUFFER_CONFIG,
];

const QUEUE_CONTIGUOUS: u16 = 1;
const QUEUE_INTERRUPTS: u16 = 1 << 1;
const RETAIN_EVENT: u16 = 1 << 15;
const SAVE: u32 = 1 << 31;
const SELECT: u32 = 7 << 8;

pub enum AdminCommand {
    /// With its completion queue.
    CreateSq(NewQueue, u16),
    /// With its interrupt vector.
    CreateCq(NewQueue, Option<u16>),
    DeleteSq(u16),
    DeleteCq(u16),
    Abort {
        sq: u16,
        id: u16,
    },
    Identify(u8),
    GetLogPage(LogRequest),
    GetFeatures {
        id: u8,
        argument: u32,
        is_current: bool,
    },
    SetFeatures {
        id: u8,
        value: u32,
        save: bool,
    },
    AsyncEventRequest,
    DoorbellBufferConfig(ShadowBuffers),
    /// The command set's own, if it has one with this opcode.
    Other,
}

/// As the host describes it, unchecked.
pub struct NewQueue {
    pub id: u16,
    pub ring: Ring,
    pub is_contiguous: bool,
}

#[derive(Clone, Copy)]
pub struct LogRequest {
    pub id: u8,
    pub offset: u64,
    pub len: ByteCount,
    /// The host asked that the event behind this page stay pending.
    pub retain_event: bool,
}

impl AdminCommand {
    pub fn parse(entry: &SubmissionEntry) -> Self {
        let ((low_10, high_10), (low_11, high_11)) = (entry.halves(10), entry.halves(11));
        let queue = NewQueue {
            id: low_10,
            ring: Ring {
                base: entry.prp1.get(),
                entries: high_10.saturating_add(1),
            },
            is_contiguous: low_11 & QUEUE_CONTIGUOUS != 0,
        };
        let id = entry.low_byte(10);
        match entry.opcode {
            CREATE_SQ => Self::CreateSq(queue, high_11),
            CREATE_CQ => Self::CreateCq(queue, (low_11 & QUEUE_INTERRUPTS != 0).then_some(high_11)),
            DELETE_SQ => Self::DeleteSq(low_10),
            DELETE_CQ => Self::DeleteCq(low_10),
            ABORT => Self::Abort {
                sq: low_10,
                id: high_10,
            },
            IDENTIFY => Self::Identify(id),
            GET_LOG_PAGE => Self::GetLogPage(LogRequest {
                id,
                offset: entry.qword(12),
                len: ByteCount(4 * ((usize::from(low_11) << 16 | usize::from(high_10)) + 1)),
                retain_event: low_10 & RETAIN_EVENT != 0,
            }),
            GET_FEATURES => Self::GetFeatures {
                id,
                argument: entry.dword(11),
                is_current: entry.dword(10) & SELECT == 0,
            },
            SET_FEATURES => Self::SetFeatures {
                id,
                value: entry.dword(11),
                save: entry.dword(10) & SAVE != 0,
            },
            ASYNC_EVENT_REQUEST => Self::AsyncEventRequest,
            DOORBELL_BUFFER_CONFIG => Self::DoorbellBufferConfig(ShadowBuffers {
                doorbells: entry.prp1.get(),
                event_indexes: entry.prp2.get(),
            }),
            _ => Self::Other,
        }
    }
}
