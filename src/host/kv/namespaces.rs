//! Finding, making and deleting key-value namespaces.

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::Client;
use crate::device::nvme::CONTROLLER_ID;
use crate::device::nvme::spec::kv::{IdentifyKeys, LOGS};
use crate::device::nvme::spec::{CSI_KEY_VALUE, IdentifyNamespace, PAGE_SIZE, admin, identify};
use crate::host::port::Transport;
use crate::host::{Command, Error};

/// A key-value namespace. Its sizes count the bytes of keys and values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamespaceInfo {
    /// Its NSID.
    pub id: u32,
    /// The most that it holds. Records also have overhead, and its neighbours share its room.
    pub capacity_bytes: u64,
    /// What it holds now.
    pub used_bytes: u64,
    /// Of one value.
    pub max_value_bytes: usize,
}

fn in_command_set(opcode: u8, namespace: u32) -> Command<'static> {
    (Command::admin(opcode).namespace(namespace)).dword(11, u32::from(CSI_KEY_VALUE) << 24)
}

impl Client {
    /// Those that are attached, in the order of their numbers.
    pub fn namespaces(&mut self) -> Result<Vec<NamespaceInfo>, Error> {
        let list = self.identify(identify::ACTIVE_NAMESPACES_OF_SET, 0)?;
        let ids = list.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        let describe = |id| {
            let page = self.identify(identify::NAMESPACE_OF_SET, id)?;
            let (page, _) = IdentifyKeys::read_from_prefix(&page).expect("a page is longer");
            Ok(NamespaceInfo {
                id,
                capacity_bytes: page.nsze.get(),
                used_bytes: page.nuse.get(),
                max_value_bytes: page.max_value.get() as usize,
            })
        };
        ids.take_while(|&id| id != 0).map(describe).collect()
    }

    /// The namespace of the device that [`Client::open`] was given.
    pub fn device_namespace(&self) -> Option<u32> {
        match &*self.port.transport.borrow() {
            Transport::Linux(linux) => Some(linux.namespace),
            Transport::Own(_) => None,
        }
    }

    /// Makes and attaches one that holds at most so many bytes, and returns its number.
    pub fn create_namespace(&mut self, bytes: u64) -> Result<u32, Error> {
        let mut page = IdentifyNamespace::new_zeroed();
        page.nsze = bytes.into();
        let id = self
            .run(&in_command_set(admin::NAMESPACE_MANAGEMENT, 0).send(page.as_bytes()))?
            .result as u32;
        let mut controllers = [0u16; PAGE_SIZE / 2];
        controllers[..2].copy_from_slice(&[1, CONTROLLER_ID].map(u16::to_le));
        let attach = Command::admin(admin::NAMESPACE_ATTACHMENT).namespace(id);
        self.run(&attach.send(controllers.as_bytes())).map(|_| id)
    }

    /// With all its keys.
    pub fn delete_namespace(&mut self, id: u32) -> Result<(), Error> {
        const DELETE: u32 = 1;
        self.run(
            &Command::admin(admin::NAMESPACE_MANAGEMENT)
                .namespace(id)
                .dword(10, DELETE),
        )
        .map(drop)
    }

    /// Has a namespace append to so many of its PUs at a time, or with 0 to all.
    pub fn set_logs(&mut self, id: u32, logs: u16) -> Result<(), Error> {
        let command = Command::admin(admin::SET_FEATURES).namespace(id);
        self.run(&command.dword(10, LOGS.into()).dword(11, logs.into()))
            .map(drop)
    }

    fn identify(&mut self, page: u8, namespace: u32) -> Result<Vec<u8>, Error> {
        let command = in_command_set(admin::IDENTIFY, namespace).dword(10, page.into());
        Ok(self.run(&command.receive(PAGE_SIZE))?.data)
    }
}
