//! Willow's commands, for a disk with `apps.spus`.

use super::Command;
use crate::device::nvme::spec::willow::*;

/// What a queue may do with an extent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum Rights {
    /// Nothing any more.
    None = 0,
    /// Read it.
    Read = MAY_READ,
    /// Change it.
    Write = MAY_WRITE,
    /// Both.
    ReadWrite = MAY_READ | MAY_WRITE,
}

impl<'a> Command<'a> {
    /// Installs a WebAssembly module until the power goes. The result is the app's id.
    pub fn install_app(module: &'a [u8]) -> Self {
        Self::admin(INSTALL)
            .dword(10, module.len() as u32)
            .send(module)
    }

    /// Removes it, and ends its calls.
    pub fn remove_app(app: u16) -> Self {
        Self::admin(REMOVE).dword(10, app.into())
    }

    /// From its first grant, a submission queue reaches only its extents. The driver's is queue 1.
    pub fn grant(queue: u16, lba: u64, blocks: u32, rights: Rights) -> Self {
        let whom = u32::from(queue) | (rights as u32) << 16;
        Self::admin(GRANT)
            .dword(10, whom)
            .qword(12, lba)
            .dword(14, blocks)
    }

    /// Calls an app with data, which may be empty. The result is what its handler returned.
    pub fn call(app: u16, rpc: u16, argument: u64, data: &'a [u8]) -> Self {
        let call = Self::io(CALL_SENDING)
            .dword(10, data.len() as u32)
            .send(data);
        call.dword(11, u32::from(app) << 16 | u32::from(rpc))
            .qword(14, argument)
    }

    /// The same with room for so many bytes from the app.
    pub fn call_for_data(app: u16, rpc: u16, argument: u64, bytes: usize) -> Self {
        let call = Self::call(app, rpc, argument, &[]).opcode(CALL_RECEIVING);
        call.dword(10, bytes as u32).receive(bytes)
    }

    /// Sends a call to another SPU than the first.
    pub fn on_spu(self, spu: u32) -> Self {
        self.dword(12, spu)
    }
}
