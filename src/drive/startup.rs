//! What a drive is asked to serve, and how.

use crate::base::units::Nsid;
use crate::media::nand::View;
use crate::store::ftl::Site;

#[derive(Clone, Copy, Debug)]
pub struct Startup {
    /// Of a drive without a namespace table.
    pub view: View,
    /// The other namespaces are left as they are.
    pub only: Option<Nsid>,
    pub site: Site,
    /// Requests address sectors, whatever the size of the namespace's blocks.
    pub in_sectors: bool,
    /// Zeros take the place of the blocks that a host writes.
    pub drops_data: bool,
}

impl Startup {
    pub fn new(view: View) -> Self {
        Self {
            view,
            only: None,
            site: Site::Drive,
            in_sectors: false,
            drops_data: false,
        }
    }

    /// One disk of the FTL, for the tools that work in sectors.
    pub fn disk(nsid: Nsid) -> Self {
        Self {
            only: Some(nsid),
            in_sectors: true,
            ..Self::new(View::Ftl)
        }
    }
}
