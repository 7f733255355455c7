//! Who manages the NAND. The built-in FTL and an open-channel host would each wreck what the
//! other wrote, so the image remembers which did.

use super::{FtlCounters, Nand, View};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum WrongView {
    #[error(
        "a host has written this image as an open-channel drive, and the FTL would erase that \
         data; pass --view open-channel, or --force to give the data up"
    )]
    WrittenByHost,
    #[error(
        "this image holds a disk of the built-in FTL, which an open-channel host would corrupt; \
         pass --view ftl, or --force to go ahead"
    )]
    WrittenByFtl,
}

impl Nand {
    /// Refuses a view other than the one the drive was last written through.
    pub fn check_view(&self, view: View) -> Result<(), WrongView> {
        match self.written_as().filter(|&written_as| written_as != view) {
            Some(View::OpenChannel) => Err(WrongView::WrittenByHost),
            Some(View::Ftl) => Err(WrongView::WrittenByFtl),
            None => Ok(()),
        }
    }

    pub fn written_as(&self) -> Option<View> {
        self.image.state.written_as
    }

    pub fn view(&self) -> View {
        self.view
    }

    /// Says who writes from now on. The image records it at the first write or erase.
    pub fn set_view(&mut self, view: View) {
        self.view = view;
    }

    pub(super) fn record_view(&mut self) -> std::io::Result<()> {
        let before = self.image.state.written_as.replace(self.view);
        if before == Some(self.view) {
            return Ok(());
        }
        self.image
            .save_state()
            .inspect_err(|_| self.image.state.written_as = before)
    }

    /// The FTL's statistics, which the image keeps so that `info` need not start the FTL.
    pub fn ftl_counters(&self) -> &FtlCounters {
        &self.image.state.ftl
    }

    pub fn ftl_counters_mut(&mut self) -> &mut FtlCounters {
        &mut self.image.state.ftl
    }
}
