//! A completion from either transport.

use super::{Error, Status};

pub struct Reply {
    pub status: Status,
    pub result: u64,
    pub data: Vec<u8>,
}

impl Reply {
    pub fn success(self) -> Result<Self, Error> {
        match self {
            Self {
                status: Status::SUCCESS,
                ..
            } => Ok(self),
            Self { status, result, .. } => Err(Error::Failed { status, result }),
        }
    }
}
