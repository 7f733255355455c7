//! Identify (NVMe 5.15).

use zerocopy::{FromZeros, IntoBytes};

use super::command_set::CommandSet;
use super::events::MAX_EVENT_REQUESTS;
use super::features::{CRITICAL_KELVIN, WARNING_KELVIN};
use super::logs::{ERROR_ENTRIES, firmware_revision};
use super::spec::{
    self, IdentifyController, IdentifyNamespace, PAGE_SIZE, Status, identify, io, padded,
};
use super::{Failure, MAX_TRANSFER, NAMESPACE_ID, Request, VENDOR_ID};
use crate::base::cast::to_u8;
use crate::drive::Drive;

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

pub fn reply(
    which: u8,
    request: Request<'_>,
    set: &dyn CommandSet,
    drive: &Drive,
    serial: u32,
) -> Result<(), Failure> {
    let namespace = request.entry.namespace.get();
    let mut page = [0; PAGE_SIZE];
    match which {
        identify::CONTROLLER => return request.reply(controller(set, drive, serial).as_bytes()),
        identify::NAMESPACE => {
            request.check_namespace()?;
            let mut page = IdentifyNamespace::new_zeroed();
            set.identify(drive, &mut page);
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
            page[4..20].copy_from_slice(&(UUID_BASE | u128::from(serial)).to_be_bytes());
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

fn controller(set: &dyn CommandSet, drive: &Drive, serial: u32) -> IdentifyController {
    let commands = set.opcodes();
    let mut page = IdentifyController::new_zeroed();
    page.vid = VENDOR_ID.into();
    page.ssvid = VENDOR_ID.into();
    page.sn = padded(&format!("OCSSD{:08X}", serial));
    page.mn = padded("ocssd emulated SSD");
    page.fr = firmware_revision();
    page.mdts = to_u8((MAX_TRANSFER / PAGE_SIZE).ilog2());
    page.ver = spec::VERSION.into();
    page.oaes = OAES_NAMESPACE_NOTICES.into();
    page.oacs = OACS_DOORBELL_BUFFER.into();
    page.acl = 3;
    page.aerl = to_u8(MAX_EVENT_REQUESTS - 1);
    page.frmw = FRMW_ONE_READ_ONLY_SLOT;
    page.lpa = LPA;
    page.elpe = to_u8(ERROR_ENTRIES - 1);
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
    page.vwc = drive.has_cache().into();
    let name = format!(
        "nqn.2014-08.org.nvmexpress:uuid:6f637373-6400-8000-8001-{:012x}",
        serial
    );
    page.subnqn[..name.len()].copy_from_slice(name.as_bytes());
    page
}
