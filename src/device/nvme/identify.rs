//! Identify (NVMe 5.15).

use zerocopy::{FromZeros, IntoBytes};

use super::events::MAX_EVENT_REQUESTS;
use super::features::{CRITICAL_KELVIN, WARNING_KELVIN};
use super::logs::ERROR_ENTRIES;
use super::spec::{self, IdentifyController, IdentifyNamespace, PAGE_SIZE, Status, identify, io};
use super::{Controller, Failure, MAX_TRANSFER, NAMESPACE_ID, Request, VENDOR_ID};

/// Linux asks for no events unless it is offered a notice that it knows.
const OAES_NAMESPACE_NOTICES: u32 = 1 << 8;
const OACS_DOORBELL_BUFFER: u16 = 1 << 8;
const FRMW_ONE_READ_ONLY_SLOT: u8 = 0b11;
/// SMART per namespace, the effects log, and offsets into pages.
const LPA: u8 = 0b111;
const ONCS_DATASET_MANAGEMENT: u16 = 1 << 2;
const ONCS_WRITE_ZEROES: u16 = 1 << 3;
const DESCRIPTOR_UUID: u8 = 3;
/// A custom (version 8) UUID whose last four bytes are left for the serial number.
const UUID_BASE: u128 = 0x6f63_7373_6400_8000_8000_0000_0000_0000;

impl Controller {
    pub(super) fn identify(&self, request: Request<'_>) -> Result<(), Failure> {
        let namespace = request.entry.namespace.get();
        let mut page = [0; PAGE_SIZE];
        match request.entry.dword(10) as u8 {
            identify::CONTROLLER => return request.reply(self.describe().as_bytes()),
            identify::NAMESPACE => {
                request.check_namespace()?;
                let mut page = IdentifyNamespace::new_zeroed();
                self.namespace.identify(&mut page);
                return request.reply(page.as_bytes());
            }
            identify::ACTIVE_NAMESPACES if namespace >= spec::ALL_NAMESPACES - 1 => {
                let cause = format_args!("no namespace can follow {namespace:#x}");
                return Err(Failure::new(Status::INVALID_NAMESPACE, cause));
            }
            identify::ACTIVE_NAMESPACES => {
                if namespace < NAMESPACE_ID {
                    page[..4].copy_from_slice(&NAMESPACE_ID.to_le_bytes());
                }
            }
            identify::NAMESPACE_IDS => {
                request.check_namespace()?;
                page[..2].copy_from_slice(&[DESCRIPTOR_UUID, 16]);
                page[4..20].copy_from_slice(&(UUID_BASE | u128::from(self.serial)).to_be_bytes());
            }
            // Zeros say that there are none. A refusal would log an error at every boot.
            identify::COMMAND_SET_LIMITS => {}
            other => {
                let cause = format_args!("this drive has no Identify page {other:#04x}");
                return Err(Failure::invalid_field(cause));
            }
        }
        request.reply(&page)
    }

    fn describe(&self) -> IdentifyController {
        let commands = self.namespace.command_set();
        let mut page = IdentifyController::new_zeroed();
        page.vid = VENDOR_ID.into();
        page.ssvid = VENDOR_ID.into();
        page.sn = padded(&format!("OCSSD{:08X}", self.serial));
        page.mn = padded("ocssd emulated SSD");
        page.fr = firmware_revision();
        page.mdts = (MAX_TRANSFER / PAGE_SIZE).ilog2() as u8;
        page.ver = spec::VERSION.into();
        page.oaes = OAES_NAMESPACE_NOTICES.into();
        page.oacs = OACS_DOORBELL_BUFFER.into();
        page.acl = 3;
        page.aerl = MAX_EVENT_REQUESTS as u8 - 1;
        page.frmw = FRMW_ONE_READ_ONLY_SLOT;
        page.lpa = LPA;
        page.elpe = ERROR_ENTRIES as u8 - 1;
        page.wctemp = WARNING_KELVIN.into();
        page.cctemp = CRITICAL_KELVIN.into();
        (page.sqes, page.cqes) = (0x66, 0x44);
        page.nn = NAMESPACE_ID.into();
        if commands.writing.contains(&io::DATASET_MANAGEMENT) {
            page.oncs = ONCS_DATASET_MANAGEMENT.into();
        }
        if commands.writing.contains(&io::WRITE_ZEROES) {
            page.oncs |= ONCS_WRITE_ZEROES;
        }
        page.vwc = commands.volatile_cache.into();
        let name = format!(
            "nqn.2014-08.org.nvmexpress:uuid:6f637373-6400-8000-8001-{:012x}",
            self.serial
        );
        page.subnqn[..name.len()].copy_from_slice(name.as_bytes());
        page
    }
}

pub fn firmware_revision() -> [u8; 8] {
    padded(env!("CARGO_PKG_VERSION"))
}

fn padded<const N: usize>(text: &str) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(b' '))
}
